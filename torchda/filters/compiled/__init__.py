"""The compiled twins of the Kalman filters: whole rows of a small problem in one call. `kernels/sources/cycle` runs."""
