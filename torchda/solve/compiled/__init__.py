"""Solvers that run the kernels: numba's on a CPU, Triton's on a GPU. Each is the fast twin of a stepper."""
