"""Draws from priors by explicit generators, and warns where they show that single precision is too coarse."""

import warnings
from collections.abc import Callable, Collection, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, Independent
from torch.overrides import TorchFunctionMode

from torchda.errors import AssimilationWarning, InputError
from torchda.models.distributions import stated_support, tensors_of
from torchda.models.layout import Computed, Dependent, Layout, Variable
from torchda.models.priors import ScatteredNormal
from torchda.models.samples import Samples
from torchda.randomness import Stream, fork, generator, next_seed, seeded, uniform

QUICK_ROUNDS = 100  # Of redrawing what lies outside the bounds, after which the inverse CDF is tried.
MOST_ROUNDS = 5000  # Enough for bounds that keep half a percent of the prior.
_TAKE_A_GENERATOR = {
    *("rand", "randn", "randint", "randperm", "normal", "bernoulli", "binomial", "multinomial", "poisson"),
    *("uniform_", "normal_", "exponential_", "cauchy_", "log_normal_", "bernoulli_", "geometric_", "random_"),
    *("_standard_gamma", "_sample_dirichlet"),  # What torch's Gamma, Beta and Dirichlet call.
}
_FILLED_BY = {"rand_like": "uniform_", "randn_like": "normal_"}
TRIAL_DRAWS = 16  # Enough to tell a prior's order of magnitude.
NOTABLE_ROUNDING = 0.05  # As a share of the prior's standard deviation.


class OwnGenerator(TorchFunctionMode):
    """Hands a generator to the random functions that this thread calls, because `Distribution.sample` takes none."""

    def __init__(self, generator_on: Callable[[torch.device], Generator]) -> None:
        super().__init__()
        self.generator_on = generator_on

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name in _FILLED_BY:
            name, args, kwargs = _FILLED_BY[name], (torch.empty_like(*args, **kwargs),), {}
            function = getattr(Tensor, name)
        if name in _TAKE_A_GENERATOR and kwargs.get("generator") is None:
            devices = (argument.device for argument in args if isinstance(argument, Tensor))
            device = torch.device(kwargs.get("device") or next(devices, torch.get_default_device()))
            kwargs["generator"] = self.generator_on(device)
        return function(*args, **kwargs)


def draw(prior: Distribution, count: int, rng: Generator) -> Tensor:
    """`count` draws as float64 on the CPU: (count, components)."""
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    if not prior.event_shape:
        try:
            return prior.icdf(uniform((count, *prior.batch_shape), like, rng)).to(like).reshape(count, -1)
        except (NotImplementedError, RuntimeError):
            pass  # No inverse CDF, or the law lives on another device.
    learnt = prior.has_rsample and any(tensor.requires_grad for tensor in tensors_of(prior))
    with OwnGenerator(cache(partial(seeded, next_seed(rng)))):
        return (prior.rsample if learnt else prior.sample)(torch.Size([count])).to(like).reshape(count, -1)


def by_quantiles(variables: Collection[Variable], count: int, streams: Sequence[Generator]) -> Tensor | None:
    """The first `draw` (streams, count, components) of each variable, if all that are random have an inverse CDF.

    The generators are left as they are.
    """
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    if any(isinstance(own.prior, Dependent) or getattr(own.prior, "event_shape", ()) for own in variables):
        return None
    sizes = [count * own.size * isinstance(own.prior, Distribution) for own in variables]
    levels, parts = torch.stack([uniform([sum(sizes)], like, fork(rng)) for rng in streams]).split(sizes, 1), []
    for variable, own in zip(variables, levels, strict=True):
        if isinstance(prior := variable.prior, Distribution):
            try:
                parts.append(prior.icdf(own.reshape(len(streams) * count, *prior.batch_shape)).to(like))
            except (NotImplementedError, RuntimeError):
                return None
        else:
            known = prior.flatten() if isinstance(prior, Tensor) else like.new_zeros(variable.size)
            parts.append(known.expand(len(streams) * count, -1))
    return torch.cat([part.reshape(len(streams), count, -1) for part in parts], -1)


def draw_within(variable: Variable, lower: Tensor, upper: Tensor, count: int, rng: Generator) -> Tensor:
    """Draws (count, components) from the prior cut off at the bounds. Clipping would pile its tails up on them."""
    prior = variable.prior
    if isinstance(prior, Tensor):
        return prior.reshape(1, -1).expand(count, -1)
    if isinstance(prior, Computed | Dependent):
        return lower.new_zeros((count, variable.size))  # Until the parameters that it needs are known.
    values, law = draw(prior, count, rng), marginal_law(prior)
    for done in range(MOST_ROUNDS):
        outside = (values < lower) | (values > upper)
        if not outside.any():
            return values
        if done == QUICK_ROUNDS and law is not None:
            exact = quantiles_within(law, lower, upper, uniform(values.shape, values, rng))
            if exact is not None and ((exact > lower) & (exact < upper)).all():
                return exact
        if prior.event_shape:
            outside = outside.any(-1, keepdim=True)
        values = torch.where(outside, draw(prior, count, rng), values)
    raise InputError(
        f"The bounds of '{variable.name}' keep almost none of its prior. Widen them, or give it a prior that lies "
        "inside them, such as da.TruncatedNormal(loc, scale, low, high)."
    )


def marginal_law(prior: object) -> Distribution | None:
    """The law of the single components, if they are independent."""
    law = prior.base_dist if isinstance(prior, Independent) else prior
    return law if isinstance(law, Distribution) and not (law.event_shape or isinstance(law, Samples)) else None


def quantiles_within(law: Distribution, lower: Tensor, upper: Tensor, levels: Tensor) -> Tensor | None:
    """Of the law cut off at the bounds, at levels (count, components). None without an inverse CDF on the CPU."""
    support = stated_support(law)
    shape = law.batch_shape if len(law.batch_shape) > 1 else lower.shape
    cut_below, cut_above = (lower > support.lower).reshape(shape), (upper < support.upper).reshape(shape)
    lower, upper, levels = lower.reshape(shape), upper.reshape(shape), levels.unflatten(1, shape)
    try:
        middle = law.icdf(torch.full_like(lower, 0.5))
        below = law.cdf(lower.where(cut_below, middle)).where(cut_below, 0.0)
        above = law.cdf(upper.where(cut_above, middle)).where(cut_above, 1.0)
        return law.icdf(below + levels * (above - below)).to(lower).clamp(lower, upper).flatten(1)
    except (NotImplementedError, RuntimeError, ValueError):
        return None


def offsets_of(layout: Layout, seed: int, runs: range) -> Tensor:
    """The shifts (runs, 1, variables) of the priors whose mean each run draws for itself."""
    widths = torch.zeros(layout.size, dtype=torch.float64, device="cpu")
    for variable in layout.variables.values():
        if isinstance(variable.prior, ScatteredNormal):
            widths[variable.place] = variable.prior.width.flatten()
    if not widths.any():
        return widths.expand(len(runs), 1, -1)
    draws = [uniform((1, layout.size), widths, generator(seed, Stream.PRIOR_MEAN, run)) for run in runs]
    return (torch.stack(draws) - 0.5) * widths


def warn_of_rounded_priors(layout: Layout) -> None:
    """torch builds `Normal(1.7e9 + 50, 5)` in float32, which has lost the 50 before we see it."""
    for variable in (own for own in layout.variables.values() if not isinstance(own.prior, Samples)):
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
    if stated_support(variable.prior).correlations:  # Some of a factor's entries never vary.
        return None
    draws = draw(variable.prior, TRIAL_DRAWS, generator(0, Stream.PROBE))
    size, spread = draws.abs().amin(0), draws.std(0)
    error = torch.finfo(dtype).eps / 2 * size
    # Some laws, such as a Gamma of small shape, give draws that all underflow.
    notable = (error > NOTABLE_ROUNDING * spread) & (size > 2 * torch.finfo(dtype).tiny)
    if isinstance(variable.prior, Samples):  # Real fields have cells without spread, as under ice.
        notable &= spread >= spread[size > 0].median() if size.any() else False
    if not notable.any():
        return None
    worst = int(notable.int().argmax())
    return f"rounds values near {size[worst]:.3g} by up to {error[worst]:.2g}, beside a spread of {spread[worst]:.2g}"
