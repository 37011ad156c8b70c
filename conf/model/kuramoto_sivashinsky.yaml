# @package _global_
# The Kuramoto-Sivashinsky equation on a ring of model.size points, all of them measured.
defaults:
  - override /integrator: etdrk4
  - override /filter: letkf

model:
  source: torchda.models.systems.kuramoto_sivashinsky:kuramoto_sivashinsky
  size: 128
  states:
    u:
      law: torchda.run.spin_up:kuramoto_sivashinsky_start
      points: ${model.size}
      length: ${model.parameters.length}
      spin_up: 150
      scale: 0.03162277660168379
  parameters: {length: 100.53096491487338}  # 32 π
  period: ${model.size}
  members: 40
  degree: 1
  method: etdrk4
  step: 0.5

observations:
  sensors:
    u: {measures: u, noise: 1.0}
  count: 300
  interval: 1.0

burn_in: 100
