# @package _global_
# A quasi-geostrophic ocean on model.size × model.size points, measured along moving tracks.
defaults:
  - override /integrator: rk4
  - override /filter: letkf

model:
  source: torchda.models.systems.qg:qg
  size: 129
  states:
    psi:
      law: torchda.run.spin_up:qg_climate
      points: ${model.size}
      spin_up: 3500
      spacing: 50
      snapshots: 400
      step: ${model.step}
      friction: 2.0e-12
  parameters: {froude: 1600.0, rossby: 1.0e-5, friction: 2.0e-12}
  positions:
    psi: {law: "torchda.models.systems.qg:axes", points: "${model.size}"}
  members: 25
  degree: 1
  step: 1.25

observations:
  sensors:
    psi: {measures: psi, noise: 2.0, track: "torchda.models.systems.qg:satellite"}
  count: 40
  interval: 5.0

burn_in: 100
