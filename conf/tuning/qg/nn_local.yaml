# @package filter
# Those of letkf, whose analysis it starts from.
defaults:
  - qg/letkf@_here_
