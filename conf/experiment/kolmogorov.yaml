# @package _global_
# Kolmogorov flow from 32 measured values, scored on the second half of 120 cycles: a benchmark of learned filters.
defaults:
  - override /model: kolmogorov

dtype: float32

observations:
  count: 120

burn_in: 12.1
