# The square-root transform of chaos coefficients, as a lag-one smoother or a filter.
_target_: torchda.filters.PCTU
degree: ${model.degree}
index_set: ${model.index_set}
propagation: auto
trajectories: 100
renewal: 1.0e-7
inflation: 1.0
smoother: true
