# @package _global_
# Lorenz-63 with three unknown parameters, measured once per time unit: the neural filter paper's experiment.
defaults:
  - override /integrator: rk4
  - override /filter: nn_enkf

model:
  source: torchda.models.systems.lorenz63:lorenz63
  states:
    x: {law: Normal, loc: 1.508870, scale: 1.4142135623730951}
    y: {law: Normal, loc: -1.531271, scale: 1.4142135623730951}
    z: {law: Normal, loc: 25.46091, scale: 1.4142135623730951}
  parameters:
    sigma: {law: Uniform, low: 1.0, high: 30.0}
    rho: {law: Uniform, low: 1.0, high: 44.8}
    beta: {law: Uniform, low: 1.0, high: 5.3}
  step: 0.01

observations:
  sensors:
    x: {measures: x, noise: 1.4142135623730951}
    y: {measures: y, noise: 1.4142135623730951}
    z: {measures: z, noise: 1.4142135623730951}
  count: 10
  interval: 1.0
  truth: {x: 1.508870, y: -1.531271, z: 25.46091, sigma: 10.0, rho: 28.0, beta: 2.6666666666666665}

burn_in: 5
