# A polynomial update of Taylor polynomials, which keeps the posterior's shape.
_target_: torchda.filters.HOPUF
taylor_order: ${model.orders}
update_order: ${model.orders}
samples: 1000
keep_moments: true
inflation: 1.0
