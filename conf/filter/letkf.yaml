# The localised ETKF, for large spatial models with few members.
_target_: torchda.filters.LETKF
members: ${model.members}
inflation: 1.0          # or adaptive
relaxation: 0.0
rotate: false
radius: 4.0             # or one for each direction, in a list
hybrid: null            # the weight of a static covariance: by default 0.5 with `static`, and otherwise 0
static: null            # by field, such as {T: {std: 0.5, length: 800}} or {T: {samples: errors.nc}}
static_scale: null      # a number, or adaptive
