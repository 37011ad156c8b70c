"""The hand-written parts of the numba and Triton kernels, whose text `cache` joins.

Only `methods`, `rules` and `cycle/layout` are also imported, for what torch and the callers share with them.
"""
