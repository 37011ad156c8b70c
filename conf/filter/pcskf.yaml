# Like pctu, by a Cholesky factor of the innovations' covariance.
_target_: torchda.filters.PCSKF
degree: ${model.degree}
index_set: ${model.index_set}
propagation: auto
inflation: 1.0
smoother: true
