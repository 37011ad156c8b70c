# @package _global_
# The Lorenz-63 experiment with heavy-tailed noise: Student's t with 3 degrees of freedom.
defaults:
  - override /filter: nn_transport
  - override /model: lorenz63

observations:
  sensors:
    x: {noise: {law: StudentT, scale: 1.4142135623730951, dof: 3}}
    y: {noise: "${observations.sensors.x.noise}"}
    z: {noise: "${observations.sensors.x.noise}"}
