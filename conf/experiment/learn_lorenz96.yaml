# @package _global_
# Learns Lorenz-96 from zero through the filter, as 18 coefficients of a local quadratic (Chen and others, 2022).
defaults:
  - override /integrator: rk4
  - override /filter: denkf
  - override /model: null

task: train

model:
  source: torchda.models.systems.lorenz96:local_quadratic
  size: 40
  states:
    x: {law: Normal, loc: 2.3, scale: 3.6, size: "${model.size}"}
  parameters:
    coefficients: {law: Normal, loc: 0.0, scale: 1.0, size: 18}
  period: ${model.size}
  members: 50
  step: 0.05

observations:
  sensors:
    x: {measures: x, noise: 1.0}
  count: 1200
  interval: 0.05
  truth:
    coefficients: [8, 0, 0, -1, 0, 0, 0, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1, 0]

burn_in: 1
