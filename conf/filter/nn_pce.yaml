# The network's conditional mean, on cheap samples of a chaos expansion.
_target_: torchda.filters.NeuralPCE
degree: ${model.degree}
index_set: ${model.index_set}
propagation: auto
trajectories: 100
renewal: 1.0e-7
inflation: 1.0
members: 1024
training: ${training}
