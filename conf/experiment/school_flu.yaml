# @package _global_
# Influenza at a boarding school in 1978 (British Medical Journal, 4 March 1978).
defaults:
  - override /model: sir

start: "1978-01-21"
observations:
  file: ${example:school_flu.csv}
