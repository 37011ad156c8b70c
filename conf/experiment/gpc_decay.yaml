# @package _global_
# The gPC particle paper's decay problem: a cubic expansion, corrected by 500 exact realisations.
defaults:
  - override /filter: gpc_particle
  - override /model: decay

model:
  members: 500
  coefficient_noise: [0.2, 1.0, 2.4, 3.4]  # the paper's, in each step of 0.01

observations:
  sensors:
    u: {noise: 0.0}
  realisations: 500
