hydra:
  run:
    dir: interrupted_table
  sweep:
    dir: logs/${now:%Y-%m-%d_%H-%M-%S}_sweep_${unique:}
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
  mode: RUN
  searchpath: []
  callbacks:
    keep_earlier_run:
      _target_: torchda.cli.folders.KeepEarlierRun
    plan_sweep:
      _target_: torchda.cli.sweep.PlanSweep
  output_subdir: .hydra
  overrides:
    hydra:
    - hydra.run.dir=interrupted_table
    - hydra.mode=RUN
    task:
    - experiment=own
  job:
    name: torchda
    chdir: false
    override_dirname: experiment=own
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
    output_dir: ./interrupted_table
    choices:
      experiment: own
      model: null
      filter: ukf
      training: fast
      integrator: auto
      tuning: None/ukf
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
