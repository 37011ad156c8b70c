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


__all__ = ["entry", "helper", "math", "np", "rule"]  # Generated code uses the modules.
