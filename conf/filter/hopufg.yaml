# A polynomial update of Taylor polynomials, reduced to a Gaussian.
_target_: torchda.filters.HOPUFG
taylor_order: ${model.orders}
update_order: ${model.orders}
inflation: 1.0
