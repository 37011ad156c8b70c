# A network that is trained once, on simulated cycles, and then costs one forward pass.
_target_: torchda.filters.LearnedFilter
weights: null           # a file from an earlier run; null trains now, by the keys below
members: null           # null is the file's, or 10
inflation: 1.0          # or adaptive
relaxation: 0.0
rotate: false
network: null           # file.py:name makes your own; give it with its weights too
passes: 1               # forecasts of each interval; more revise the members at the last row in between
minutes: ${model.minutes}
steps: null             # in place of minutes, so that the result repeats
cycles: null            # rows of a simulated record; null is this record's, up to 200
missing: null           # the share of values that simulated records lack; null is this record's, at least 0.03
reuse: null             # how often each simulated cycle is trained on; null is up to 16, or 2 with steps
devices: 1              # GPUs, or processes on a CPU, that share the training
seed: 0                 # of the training, which never sees the run's
