# @package _global_
# Lynx and hare pelts of the Hudson's Bay Company, 1900 to 1920.
defaults:
  - override /model: lotka_volterra

observations:
  file: ${example:lynx_hare.csv}
