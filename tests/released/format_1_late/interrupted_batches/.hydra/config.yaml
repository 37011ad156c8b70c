seed: 0
runs: 2
runs_at_once: 1
device: auto
dtype: float64
start: null
burn_in: 0
gate: null
check: auto
forecast_to: null
record_every: null
checkpoint_seconds: 10
resume: null
model:
  source: torchda.models.systems.lorenz84:lorenz84
  simulator: null
  time_step: null
  states:
    x:
      law: Normal
      loc: 1.0
      scale: 1.0
    'y':
      law: Normal
      loc: 0.0
      scale: 1.0
    z:
      law: Normal
      loc: -0.75
      scale: 1.0
  parameters:
    a:
      law: Normal
      loc: 0.25
      scale: 0.1
    b:
      law: Normal
      loc: 4.0
      scale: 1.5
    F:
      law: Normal
      loc: 2.0
      scale: 0.5
    G:
      law: Normal
      loc: 1.23
      scale: 0.7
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
  step: 0.01
observations:
  sensors:
    x:
      measures: x
      noise: 0.1
    'y':
      measures: 'y'
      noise: ${observations.sensors.x.noise}
    z:
      measures: z
      noise: ${observations.sensors.x.noise}
  file: null
  count: 6
  interval: 0.1
  truth:
    x: 1.0
    'y': 0.0
    z: -0.75
    a: 0.25
    b: 4.0
    F: 2.0
    G: 1.23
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
  method: rk4
  step: ${model.step}
  fused: false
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
  _target_: torchda.filters.ETKF
  members: 16
  inflation: 1.0
  relaxation: 0.0
  rotate: false
