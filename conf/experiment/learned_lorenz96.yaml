# @package _global_
# Lorenz-96 with every fourth variable measured every 0.15: a benchmark of learned filters.
defaults:
  - override /filter: nn_learned
  - override /integrator: rk4
  - override /model: null
  - override /tuning: learned_lorenz96/${filter}

model:
  source: torchda.models.systems.lorenz96:lorenz96
  size: 40
  states:
    # Each run has its own start, with the attractor's mean and spread. Its truth and members are drawn around that.
    x: {law: ScatteredNormal, low: -4.0, high: 8.6, scale: 1.0, size: "${model.size}"}
  parameters: {forcing: 8.0}
  bounds:
    x: [-20.0, 20.0]
  period: ${model.size}
  members: 10
  minutes: 14
  degree: 1
  step: 0.03

observations:
  sensors:
    x: {measures: "x[::4]", noise: 1.0}
  count: 1500
  interval: 0.15
