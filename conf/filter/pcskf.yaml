# Like pctu, by a Cholesky factor of the innovations' covariance.
_target_: torchda.filters.PCSKF
degree: ${model.degree}
index_set: ${model.index_set}
propagation: auto
trajectories: 100
renewal: 1.0e-7
inflation: 1.0
smoother: true
