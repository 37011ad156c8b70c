# @package _global_
# Lorenz-96 on a ring of model.size variables, all measured at every step.
defaults:
  - override /integrator: rk4
  - override /filter: nn_enkf

model:
  source: torchda.models.systems.lorenz96:lorenz96
  size: 40
  states:
    x: {law: Normal, loc: 2.3, scale: 1.0, size: "${model.size}"}
  parameters: {forcing: 8.0}
  period: ${model.size}
  members: 40
  degree: 1
  step: 0.05

observations:
  sensors:
    x: {measures: x, noise: 1.0}
  count: 100
  interval: 0.05

burn_in: 1
