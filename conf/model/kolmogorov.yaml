# @package _global_
# Turbulent Kolmogorov flow on model.size × model.size points, whose velocity is measured at 4 × 4 of them.
defaults:
  - override /filter: letkf

model:
  source: torchda.models.systems.kolmogorov:kolmogorov
  size: 64
  time_step: 0.2
  states:
    velocity:
      law: torchda.run.spin_up:kolmogorov_climate
      points: ${model.size}
      spin_up: 30
      snapshots: 240
      viscosity: 0.005
      drag: 0.1
  parameters: {viscosity: 0.005, drag: 0.1, duration: "${model.time_step}"}
  positions:
    velocity: {law: "torchda.models.systems.kolmogorov:places", points: "${model.size}"}
  period: 6.283185307179586
  members: 40
  minutes: 20
  degree: 1

observations:
  sensors:
    velocity: {measures: "velocity[:,::${stride:${model.size},4},::${stride:${model.size},4}]", noise: 0.3}
  count: 30
  interval: 0.2

burn_in: 3
