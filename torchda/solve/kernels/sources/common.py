"""How the kernels' functions are compiled. This text comes first in every kernel."""

import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numba
import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Values = Any  # Of the `rules`.
CACHE: bool = globals().get("CACHE", False)  # Set by the loader, if the source has a file.


def _compiled(function: Callable[Arguments, Result], **options: object) -> Callable[Arguments, Result]:
    return numba.njit(function, nogil=True, error_model="numpy", **options)


def entry(function: Callable[Arguments, Result], **options: object) -> Callable[Arguments, Result]:
    """A function that Python calls."""
    return _compiled(function, cache=CACHE, **options)


def helper(function: Callable[Arguments, Result], **options: object) -> Callable[Arguments, Result]:
    """A function that only kernels call, and that compiles faster without the wrappers."""
    return _compiled(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)


def rule(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A few instructions, which cost less than a call."""
    return helper(function, forceinline=True)


def lean(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A helper that allocates nothing, so that passing it an array need not count references."""
    return helper(function, _nrt=False)


def lean_entry(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    return entry(function, _nrt=False)


__all__ = ["entry", "helper", "lean", "lean_entry", "math", "np", "rule"]  # Generated code uses the modules.
