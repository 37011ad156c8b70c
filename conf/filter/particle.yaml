# The regularised particle filter; with many particles, the yardstick.
_target_: torchda.filters.ParticleFilter
members: ${model.members}
resample_below: 0.3
bandwidth: 0.9
