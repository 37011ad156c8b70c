# @package filter
# Forecasts over 0.4 are far from linear.
passes: 3
