# The unscented Kalman filter, in square-root form.
_target_: torchda.filters.UKF
smooth: false
alpha: 1.0
beta: 2.0
kappa: 0.0
inflation: 1.0
