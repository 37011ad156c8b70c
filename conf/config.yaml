defaults:
  - _self_
  - integrator: auto
  - training: fast
  - filter: auto
  - model: lorenz63
  - optional tuning: ${model}/${filter}  # published settings, where a model has some for the filter
  - experiment: null
  - override hydra/job_logging: none

task: assimilate          # or optimize: the best fit, with its standard errors; or train: learn the model, then filter
seed: 0
runs: 1
runs_at_once: null        # null is as many as fit in memory
device: auto
dtype: float64
start: null               # when the prior holds; null is the first row's time, or 0 in a twin experiment; or each
burn_in: 0
gate: null                # reject values further than this many standard deviations from their prediction
check: auto               # against the exact sampler: if affordable, true, false, or a number of seconds
forecast_to: null
truth: null               # a NetCDF file of true fields to score against; or by state, as {T: {file: a.nc, variable: tas}}
leads: null               # score forecasts from each analysis: a list of lengths of time, or the longest
verify: auto              # scores, ranks and maps for each sensor: true, false, or where they are likely to be wanted
record_every: null
save_members: null        # a folder for a file of each last member; null is `members` in the run's, if they came from files
checkpoint_seconds: 10
resume: null              # a run's folder

optimize:                 # for task=optimize
  prior: false            # true gives the posterior's mode, and not the maximum likelihood
  guess: null             # values by name, which one of the starts takes
  agree: 3                # the search ends when so many starts have reached the best fit
  seconds: 600            # or after so long
  profiles: false         # true, or a list of the unknowns whose profile likelihood is wanted

train:                    # for task=train
  steps: 1000
  minutes: null           # takes the place of steps
  window: 10              # the rows through which a gradient flows
  rate: 0.1

predict:                  # after the fit, or beside resume=
  file: null              # a table of other times, inputs, doses or groups, with or without measurements
  times: null             # or a list, under the fitted inputs
  start: null             # begins anew at this time, from the fitted starts
  states: null            # starts by name, in place of the fitted ones
  new: false              # takes every group, or the one system, as a new one
  draws: null             # null is 1000, or fewer of a large model

model:
  source: ???             # file.py:name or module:name, of a function, a module or a whole Model; [program, ...]; or a PEtab .yaml; null for one analysis
  simulator: null         # true, or {workers: 4, timeout: 60}, makes the function a Simulator
  trained: null           # the model.npz of task=train
  time_step: null         # makes the function a map
  states: {}
  parameters: {}
  bounds: {}
  process_noise: {}
  log_scale: null
  positions: {}           # by field: its coordinates, or each axis's, as in {x: [0, 1, 3], y: {start: 0, step: 0.5}}
  period: null            # one length, or one for each dimension with null for an open one
  sphere: null            # a radius; positions are then longitude and latitude in degrees
  breakpoints: []         # times that no step may cross
  counters: null          # [name, ...] go back to zero after each row, and {name: period} after each period
  per_group: []           # parameters of which each group has its own
  steady_start: false     # start at the steady state that `states` lead to
  members: 1024           # the default of filter.members
  minutes: 5              # the default of filter.minutes, for training nn_learned
  degree: 3               # the default of filter.degree, for chaos expansions
  index_set: total        # the default of filter.index_set
  orders: 2               # the default of filter.taylor_order and filter.update_order
  coefficient_noise: 0.0  # the default of filter.model_noise
  method: null            # integrates a twin experiment's truth; null is rk4, or adaptive without a step
  step: null              # the default of integrator.step

observations:
  sensors: {}
  file: null              # null simulates a twin experiment
  # Twin experiments
  count: 10
  interval: 1.0
  truth: null             # true values by name; the others are drawn from the prior
  realisations: null      # how many are measured at known random inputs, or a grid such as [sparse, 3]
  groups: null            # how many, or their names
  twin: false             # simulate at the times, inputs and groups of the file, in place of its values
  # Tables
  time: null              # a column, or [date, clock]
  time_unit: days
  inputs: {}
  group: null             # the column that tells subjects or batches apart
  window: null            # gathers the lines of sensors with a track into rows so far apart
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
  where: null             # by column, the values of the rows to read, such as {dvid: 1}

hydra:
  job:
    name: torchda
    chdir: false
  run:
    dir: logs/${now:%Y-%m-%d_%H-%M-%S}_${method:${task},${hydra:runtime.choices.filter}}_${unique:}
  sweep:
    dir: logs/${now:%Y-%m-%d_%H-%M-%S}_sweep_${unique:}
  callbacks:
    check_keys:
      _target_: torchda.cli.keys.CheckKeys
    keep_earlier_run:
      _target_: torchda.cli.folders.KeepEarlierRun
    plan_sweep:
      _target_: torchda.cli.sweep.PlanSweep
  help:
    template: |
      torchda estimates the states and parameters of a dynamical system from noisy measurements.

        torchda-new FOLDER                              write a model, a YAML file and a table to edit
        torchda experiment=my_problem.yaml              run your own model and table
        torchda experiment=school_flu                   real measurements, fitted exactly
        torchda experiment=school_flu task=optimize     the best fit, with its standard errors
        torchda experiment=learn_lorenz96               learn a model through the filter
        torchda filter=nn_enkf model=lorenz63 runs=10   a twin experiment: simulated measurements
        torchda -m filter=enkf,etkf seed=0,1            a sweep; hydra/launcher=joblib takes all cores,
                                                        slurm_cpu, slurm_gpu or slurm_nodes a cluster
        torchda --processes 4 filter=letkf ...          one large run, shared among processes
        torchda resume=logs/FOLDER                      go on after an interruption
        torchda-compare logs/FOLDER                     compare the runs in a folder

      ${catalogue:}
      torchda --help filter (or model, experiment, integrator, training) says what each choice is.
      Any key can be set as key=value. Add --cfg job to a command to see its keys.
