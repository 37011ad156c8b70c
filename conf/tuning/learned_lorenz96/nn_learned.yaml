# @package filter
# A second forecast from revised members gains more than twice as many cycles of training would.
passes: 2
