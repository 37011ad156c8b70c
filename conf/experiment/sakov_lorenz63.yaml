# @package _global_
# The standard Lorenz-63 benchmark (Sakov, Oliver and Bertino, 2012).
defaults:
  - override /filter: enkf_n
  - override /model: lorenz63

model:
  states:
    x: {loc: 1.509}
    y: {loc: -1.531}
    z: {loc: 25.46}
  parameters: {sigma: 10.0, rho: 28.0, beta: 2.6666666666666665}
  members: 100

observations:
  count: 1000
  interval: 0.25
  truth: null

burn_in: 16
