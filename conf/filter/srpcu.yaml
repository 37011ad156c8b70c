# Like pctu, by an eigendecomposition of the innovations' covariance.
_target_: torchda.filters.SRPCU
degree: ${model.degree}
index_set: ${model.index_set}
propagation: auto
inflation: 1.0
smoother: true
