# The recipe that van Dijk, Hakvoort and Rosic print: 100 epochs on raw values.
defaults:
  - fast
  - _self_

layers: [64, 64, 32, 16]
activation: relu
learning_rate: 1.0e-4
schedule: constant
epochs: 100
batch_size: 32
warm_start: true
keep_best: false
residual: false
