# The linear update, with the moments of Taylor polynomials.
_target_: torchda.filters.DAHO
taylor_order: ${model.orders}
inflation: 1.0
