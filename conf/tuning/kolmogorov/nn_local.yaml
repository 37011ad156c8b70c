# @package filter
# Those of letkf, whose analysis it starts from.
defaults:
  - kolmogorov/letkf@_here_
