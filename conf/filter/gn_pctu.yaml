# The chaos transform update, iterated by Gauss-Newton steps.
_target_: torchda.filters.GNPCTU
degree: ${model.degree}
index_set: ${model.index_set}
propagation: auto
trajectories: 100
renewal: 1.0e-7
inflation: 1.0
smoother: true
max_iterations: 100
tolerance: 1.0e-3
cautious: true
