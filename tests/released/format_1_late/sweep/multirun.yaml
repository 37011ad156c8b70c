hydra:
  run:
    dir: logs/${now:%Y-%m-%d_%H-%M-%S}_${hydra:runtime.choices.filter}_${unique:}
  sweep:
    dir: sweep
    subdir: ${hydra.job.num}
  launcher:
    _target_: hydra._internal.core_plugins.basic_launcher.BasicLauncher
  sweeper:
    _target_: hydra._internal.core_plugins.basic_sweeper.BasicSweeper
    max_batch_size: null
    params: null
  help:
    app_name: ${hydra.job.name}
    header: '${hydra.help.app_name} is powered by Hydra.

      '
    footer: 'Powered by Hydra (https://hydra.cc)

      Use --hydra-help to view Hydra specific help

      '
    template: "torchda estimates the states and parameters of a dynamical system from\
      \ noisy measurements.\n\n  torchda-new FOLDER                              write\
      \ a model, a YAML file and a table to edit\n  torchda experiment=my_problem.yaml\
      \              run your own model and table\n  torchda experiment=school_flu\
      \                   real measurements\n  torchda filter=nn_enkf model=lorenz63\
      \ runs=10   a twin experiment: simulated measurements\n  torchda -m filter=enkf,etkf\
      \ seed=0,1            a sweep; hydra/launcher=joblib takes all cores,\n    \
      \                                              slurm_cpu, slurm_gpu or slurm_nodes\
      \ a cluster\n  torchda resume=logs/FOLDER                      go on after an\
      \ interruption\n  torchda-compare logs/FOLDER                     compare the\
      \ runs in a folder\n\n${catalogue:}\ntorchda --help filter (or model, experiment,\
      \ integrator, training) says what each choice is.\nAny key can be set as key=value.\
      \ Add --cfg job to a command to see its keys.\n"
  hydra_help:
    template: 'Hydra (${hydra.runtime.version})

      See https://hydra.cc for more info.


      == Flags ==

      $FLAGS_HELP


      == Configuration groups ==

      Compose your configuration from those groups (For example, append hydra/job_logging=disabled
      to command line)


      $HYDRA_CONFIG_GROUPS


      Use ''--cfg hydra'' to Show the Hydra config.

      '
    hydra_help: ???
  hydra_logging:
    version: 1
    formatters:
      simple:
        format: '[%(asctime)s][HYDRA] %(message)s'
    handlers:
      console:
        class: logging.StreamHandler
        formatter: simple
        stream: ext://sys.stdout
    root:
      level: INFO
      handlers:
      - console
    loggers:
      logging_example:
        level: DEBUG
    disable_existing_loggers: false
  job_logging:
    version: 1
    root: null
    disable_existing_loggers: false
  env: {}
  mode: MULTIRUN
  searchpath: []
  callbacks:
    keep_earlier_run:
      _target_: torchda.cli.folders.KeepEarlierRun
    plan_sweep:
      _target_: torchda.cli.sweep.PlanSweep
  output_subdir: .hydra
  overrides:
    hydra:
    - hydra.sweep.dir=sweep
    - hydra.mode=MULTIRUN
    task:
    - model=lorenz84
    - filter=etkf,enkf
    - filter.members=16
    - observations.count=6
    - observations.interval=0.1
    - burn_in=0
    - runs=2
    - integrator.fused=false
  job:
    name: torchda
    chdir: false
    override_dirname: burn_in=0,filter.members=16,filter=etkf,enkf,integrator.fused=false,model=lorenz84,observations.count=6,observations.interval=0.1,runs=2
    id: ???
    num: ???
    config_name: config
    env_set: {}
    env_copy: []
    config:
      override_dirname:
        kv_sep: '='
        item_sep: ','
        exclude_keys: []
  runtime:
    version: 1.3.8
    version_base: '1.3'
    cwd: .
    config_sources:
    - path: hydra.conf
      schema: pkg
      provider: hydra
    - path: conf
      schema: file
      provider: main
    - path: ''
      schema: structured
      provider: schema
    output_dir: ???
    choices:
      experiment: null
      model: lorenz84
      filter: nn_enkf
      training: fast
      integrator: rk4
      tuning: lorenz84/nn_enkf
      hydra/env: default
      hydra/callbacks: null
      hydra/job_logging: none
      hydra/hydra_logging: default
      hydra/hydra_help: default
      hydra/help: default
      hydra/sweeper: basic
      hydra/launcher: basic
      hydra/output: default
  verbose: false
seed: 0
runs: 2
runs_at_once: null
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
  _target_: torchda.filters.NeuralEnKF
  members: 16
  inflation: 1.0
  relaxation: 0.0
  rotate: false
  training: ${training}
