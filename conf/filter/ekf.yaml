# The extended Kalman filter, in square-root form.
_target_: torchda.filters.EKF
smooth: false
inflation: 1.0
