# @package filter
# Those of letkf, whose analysis it starts from.
defaults:
  - kuramoto_sivashinsky/letkf@_here_
