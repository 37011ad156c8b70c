# @package _global_
# Lorenz's model of the atmosphere's circulation, with four unknown parameters.
defaults:
  - override /integrator: rk4
  - override /filter: nn_enkf

model:
  source: torchda.models.systems.lorenz84:lorenz84
  states:
    x: {law: Normal, loc: 1.0, scale: 1.0}
    y: {law: Normal, loc: 0.0, scale: 1.0}
    z: {law: Normal, loc: -0.75, scale: 1.0}
  parameters:
    a: {law: Normal, loc: 0.25, scale: 0.1}
    b: {law: Normal, loc: 4.0, scale: 1.5}
    F: {law: Normal, loc: 2.0, scale: 0.5}
    G: {law: Normal, loc: 1.23, scale: 0.7}
  step: 0.01

observations:
  sensors:
    x: {measures: x, noise: 0.1}
    y: {measures: y, noise: "${observations.sensors.x.noise}"}
    z: {measures: z, noise: "${observations.sensors.x.noise}"}
  count: 20
  interval: 0.5
  truth: {x: 1.0, y: 0.0, z: -0.75, a: 0.25, b: 4.0, F: 2.0, G: 1.23}

burn_in: 5
