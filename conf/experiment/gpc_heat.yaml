# @package _global_
# The gPC particle paper's heat problem: a wrong source, 84 terms, and 42 exact realisations (or 84).
defaults:
  - override /filter: gpc_particle
  - override /model: heat

model:
  parameters: {source: 1.05}
  members: 2000
  coefficient_noise: 0.006666666666666667  # the paper's, in each step of 0.09
  step: 0.09

observations:
  sensors:
    u: {measures: u, noise: 0.0}
  count: 5
  interval: 0.09
  realisations: 42
  truth: {source: 1.0}
