"""The hand-written parts of the numba and Triton kernels, whose text `cache` joins.

Only `methods` and `cycle/layout` are also imported, for the numbers and layouts that callers share with them.
"""
