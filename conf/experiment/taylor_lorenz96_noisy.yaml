# @package _global_
# The same with fifty times the measurement noise, over 40 time units.
defaults:
  - taylor_lorenz96

observations:
  sensors:
    x: {noise: 0.5}
  count: 80
