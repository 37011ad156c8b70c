# The serial ensemble adjustment Kalman filter, localised.
_target_: torchda.filters.EAKF
members: ${model.members}
inflation: adaptive     # or a number
relaxation: 0.0
rotate: false
radius: 4.0             # or one for each direction, in a list
hybrid: null            # the weight of a static covariance: by default 0.5 with `static`, and otherwise 0
static: null            # by field, such as {T: {std: 0.5, length: 800}} or {T: {samples: errors.nc}}
static_scale: null      # a number, or adaptive
