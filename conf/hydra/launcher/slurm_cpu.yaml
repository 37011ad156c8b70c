# A SLURM job for each job of the sweep. At its time limit it is requeued, and goes on from its checkpoint.
defaults:
  - submitit_slurm

timeout_min: 240
max_num_timeout: 20
signal_delay_s: 120       # the time to finish a row and save it
cpus_per_task: 4
mem_gb: 16
