# Like slurm_cpu, with one GPU for each job.
defaults:
  - slurm_cpu

gpus_per_node: 1
