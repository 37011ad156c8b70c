seed: 0
runs: 1
runs_at_once: null
device: auto
dtype: float64
start: null
burn_in: 0
gate: null
check: false
forecast_to: null
record_every: null
checkpoint_seconds: 10
resume: null
model:
  source: ./decay.py:decay
  simulator: null
  time_step: null
  states:
    a:
      law: Normal
      loc: 1.0
      scale: 1.0
  parameters:
    k:
      law: Normal
      loc: 0.5
      scale: 0.75
  bounds: {}
  process_noise: {}
  log_scale: null
  positions: {}
  period: null
  sphere: null
  breakpoints: []
  counters: null
  per_group: []
  members: 1024
  minutes: 5
  degree: 3
  index_set: total
  orders: 2
  coefficient_noise: 0.0
  method: null
  step: null
observations:
  sensors:
    a:
      measures: a
      noise: 0.4
  file: ./table.csv
  count: 10
  interval: 1.0
  truth: null
  realisations: null
  groups: null
  twin: false
  time: null
  time_unit: days
  inputs: {}
  group: null
  window: null
  random_inputs: {}
  encoding: null
  separator: null
  decimal: null
  date_order: null
  time_format: null
  timezone: null
  sheet: null
  missing: null
  name_column: null
  value_column: null
integrator:
  method: auto
  step: ${model.step}
  rtol: 1.0e-06
  atol: null
  max_steps: 10000
  max_step: null
  fused: auto
training:
  layers:
  - 32
  - 32
  - 32
  activation: relu
  optimizer: adam
  learning_rate: 0.02
  weight_decay: 0.0
  schedule: one_cycle
  steps: 200
  epochs: null
  batch_size: 256
  warm_start: false
  keep_best: true
  patience: null
  held_out: 0.15
  residual: true
  fused: true
  network: null
  callbacks: []
filter:
  _target_: torchda.filters.UKF
  smooth: false
  alpha: 1.0
  beta: 2.0
  kappa: 0.0
  inflation: 1.0
