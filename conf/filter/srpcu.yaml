# Like pctu, by an eigendecomposition of the innovations' covariance.
_target_: torchda.filters.SRPCU
degree: ${model.degree}
index_set: ${model.index_set}
propagation: auto
trajectories: 100
renewal: 1.0e-7
inflation: 1.0
smoother: true
