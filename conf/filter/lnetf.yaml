# The local nonlinear ensemble transform filter: a particle filter's mean and covariance at each site.
_target_: torchda.filters.LNETF
members: ${model.members}
inflation: adaptive     # or a number
relaxation: 0.0
rotate: true
radius: 4.0             # or one for each direction, in a list
hybrid: null            # the weight of a static covariance: by default 0.5 with `static`, and otherwise 0
static: null            # by field, such as {T: {std: 0.5, length: 800}} or {T: {samples: errors.nc}}
static_scale: null      # a number, or adaptive
noise_scale: null       # flattens the weights as wider noise would; null does so only where they would collapse
