"""Warns where single precision is too coarse for a prior."""

import warnings

import torch
from torch.distributions import Distribution

from torchda.errors import AssimilationWarning
from torchda.models.layout import Layout, Variable
from torchda.models.relocation import tensors_of
from torchda.models.sampling import draw
from torchda.randomness import Stream, generator

DRAWS = 16  # Enough to tell a prior's order of magnitude.
NOTABLE_ROUNDING = 0.05  # As a share of the prior's standard deviation.


def warn_of_rounded_priors(layout: Layout) -> None:
    """torch builds `Normal(1.7e9 + 50, 5)` in float32, which has lost the 50 before we see it."""
    for variable in layout.variables.values():
        dtypes = {tensor.dtype for tensor in tensors_of(variable.prior) if tensor.is_floating_point()}
        coarsest = max(dtypes, key=lambda dtype: torch.finfo(dtype).eps, default=torch.float64)
        if rounding := _rounding(variable, coarsest):
            warnings.warn(
                f"The prior of '{variable.name}' is in {coarsest}, which {rounding}. Build it from float64 tensors, as "
                "in Normal(torch.tensor(1.7e9 + 50, dtype=torch.float64), 5.0).",
                AssimilationWarning,
                stacklevel=3,
            )


def warn_of_coarse_dtype(layout: Layout, dtype: torch.dtype) -> None:
    for variable in layout.variables.values():
        if rounding := _rounding(variable, dtype):
            message = f"For '{variable.name}', {dtype} {rounding}. Use dtype=float64, or subtract its usual value."
            warnings.warn(message, AssimilationWarning, stacklevel=3)


def _rounding(variable: Variable, dtype: torch.dtype) -> str | None:
    """What this dtype does to the variable's prior, if it matters."""
    if dtype == torch.float64 or not isinstance(variable.prior, Distribution):
        return None
    draws = draw(variable.prior, DRAWS, generator(0, Stream.PROBE))
    size, spread = draws.abs().amin(0), draws.std(0)
    error = torch.finfo(dtype).eps / 2 * size
    # Some laws, such as a Gamma of small shape, give draws that all underflow.
    notable = (error > NOTABLE_ROUNDING * spread) & (size > 2 * torch.finfo(dtype).tiny)
    if not notable.any():
        return None
    worst = int(notable.int().argmax())
    return f"rounds values near {size[worst]:.3g} by up to {error[worst]:.2g}, beside a spread of {spread[worst]:.2g}"
