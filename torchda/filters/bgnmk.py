"""The Bayesian Gauss-Newton-Markov-Kalman smoother, for measurements that come too late for one linearisation.

As in `gauss_newton`, tensors are (runs, 1 + rows, ·), and variables are in the prior's coordinates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.algebra import identity_like, inverse_of, least_squares, matched, padded, spread_of, triangular
from torchda.core.context import Context
from torchda.core.expansion import Expansion, LaggedExpansion, MemberExpansion
from torchda.core.filter import Analysis
from torchda.core.germs import Germs
from torchda.errors import InputError, require_choice, require_integer, require_number
from torchda.filters.chaos import ChaosSmoother
from torchda.filters.ensemble import prior_members, require_deterministic, require_room
from torchda.filters.expansion import ExpansionPrediction
from torchda.filters.gauss_newton import Affine, Frame, Outcome, cautious_update, gauss_newton, plain_update, projected
from torchda.limits import require_memory
from torchda.observations.measurement import Measurement
from torchda.polynomials.basis import HERMITE, Basis, basis_of
from torchda.polynomials.nodes import Members, Nodes, regression_nodes
from torchda.polynomials.regression import SparseFit, relevance_vectors
from torchda.randomness import fork, normal
from torchda.solve.flows import Flow, SampledFlow
from torchda.solve.integrator import SLACK


def _regression(inputs: Tensor, outputs: Tensor) -> tuple[SparseFit, Tensor]:
    """The fit of centred samples on standardised ones, and the factors (runs, 1, inputs) that standardise."""
    mean = inputs.mean(1, keepdim=True)
    inverse = inverse_of(spread_of(mean, inputs - mean))
    return relevance_vectors((inputs - mean) * inverse, outputs - outputs.mean(1, keepdim=True)), inverse


def _uncorrelated(draws: Tensor, samples: Tensor) -> Tensor:
    """The draws (count, any) without chance correlations among them or with the samples, if there are enough."""
    (runs, count, size), width = samples.shape, draws.shape[1]
    if count <= size + width:
        return draws
    columns = torch.cat([torch.ones_like(samples[..., :1]), samples, draws.expand(runs, -1, -1)], 2)
    return torch.linalg.qr(columns)[0][..., 1 + size :] * math.sqrt(count - 1)


class BayesianMaps:
    """Learns from the samples that `nodes` make of coefficients."""

    def __init__(self, nodes: Nodes, rng: Generator) -> None:
        self.nodes, self.rng = nodes, fork(rng)

    def forward(self, coordinates: Tensor, outputs: Tensor) -> Affine:
        """Its error is the regression's noise plus what the uncertainty of the slopes adds.

        Each output is fitted alone, but one curvature bends them all, so the noise gets the residuals' correlations.
        """
        fit, inverse = _regression(self.nodes.values(coordinates), self.nodes.values(outputs))
        slope, variance = inverse.mT * fit.weights, fit.variance_at(coordinates[:, 1:] * inverse).sum(1, keepdim=True)
        residuals = outputs[:, 1:] - coordinates[:, 1:] @ slope
        noise = residuals * inverse_of(residuals.norm(dim=1, keepdim=True)) * fit.noise.sqrt()
        error = triangular(torch.cat([noise, torch.diag_embed(variance.sqrt().squeeze(1))], 1))
        return Affine(outputs[:, :1] - coordinates[:, :1] @ slope, slope, error)

    def update(self, prior: Tensor, forward: Affine, target: Tensor | None = None) -> Tensor:
        """With a `target`, the measurement is that random variable. Without, it is zero, with whitened noise."""
        noise = forward.error
        if target is None:
            noise, target = torch.cat([noise, identity_like(noise).expand_as(noise)], 1), 0 * forward(prior)
        samples = self.nodes.values(prior)
        # The same draws in every iteration, or the iteration would never settle.
        draws = _uncorrelated(normal((samples.shape[1], noise.shape[1]), samples, fork(self.rng)), samples)
        fit, inverse = _regression(self.nodes.values(forward(prior)) + draws @ noise, samples)
        doubt = fit.variance_at((target[:, :1] - forward.offset) * inverse).sqrt().squeeze(1)
        return _moved(prior, forward, inverse.mT * fit.weights, target, noise, torch.diag_embed(doubt))


def towards(target: Tensor, prior: Tensor, forward: Affine) -> Tensor:
    """x + K (target − y), for a measurement that is a random variable (Rosić, 2019, Equations 76 to 78).

    y = H x + h + ε includes the map's error ε, so K = C Hᵀ (H C Hᵀ + C_ε)⁺ does not invert what H does not explain.
    """
    predicted = torch.cat([forward(prior)[:, 1:], forward.error], 1)
    gain = least_squares(predicted, padded(prior[:, 1:], predicted.shape[1]))
    return _moved(prior, forward, gain, target, forward.error, prior[:, :0])


def _moved(prior: Tensor, forward: Affine, gain: Tensor, target: Tensor, noise: Tensor, doubt: Tensor) -> Tensor:
    """The covariance adds what the gain leaves of the prior, and what it lets in of target, noise and its own doubt."""
    left, carried = prior - forward(prior) @ gain, padded(target, prior.shape[1]) @ gain
    root = torch.cat([left[:, 1:], carried[:, 1:], noise @ gain, doubt], 1)
    return torch.cat([(left + carried)[:, :1], matched((left + carried)[:, 1:], root)], 1)


def corrected(estimate: Tensor, forecast: Tensor, later: Tensor, *, variance: bool) -> Tensor:
    """Moves `estimate` so that its `forecast` gets the mean of `later`, and with `variance` its covariance too.

    The paper's second update and its inverse gain cancel, which leaves one Newton step.
    """
    here, there = Frame(estimate), Frame(later)
    reached = there.coordinates(forecast)
    root = matched(reached[:, 1:], there.prior[:, 1:]) if variance else reached[:, 1:]
    wanted = torch.cat([there.prior[:, :1], root], 1)
    slope = projected(here.prior, reached).slope
    step = least_squares(slope.mT, (wanted - reached).mT).mT
    return here.coefficients(here.prior + step)


STEPS_PER_PSEUDO_STEP = 5
CORRECTIONS = ("mean", "variance")
NOT_CONVERGED = (
    "The Gauss-Newton iteration did not converge, so part of the past has no estimate and is NaN. Shorten "
    "filter.pseudo_step, raise filter.max_iterations, or try another filter.scheme."
)
Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True, kw_only=True)
class BGNMK(ChaosSmoother):
    """Updates the forecast, and then estimates the states at pseudo-times back to the last row.

    Rosić (2019), Stochastic state estimation via incremental iterative sparse polynomial chaos based
    Bayesian-Gauss-Newton-Markov-Kalman filter.

    Args:
        scheme: `direct` fits each pseudo-time to the measurement itself. The others fit it to the estimate at the next
            pseudo-time: `gaussian` as a measurement with that covariance as noise, `random_variable` as it is.
        correction: `mean` shifts each estimate so that its forecast has the next one's mean, and `variance` gives it
            that one's covariance too. True is `mean` in the `gaussian` scheme, which needs it, and none in the others.
        pseudo_step: The longest time between two pseudo-times. By default five integration steps.
        belief: An `ensemble`, or a `chaos` expansion.
        members: The number of members, if the belief is an ensemble.
        maps: Forward and inverse maps by `projection`, or by sparse `bayesian` regression with its uncertainty.
        max_iterations: The most Gauss-Newton steps for each pseudo-time.
        tolerance: A run stops once a step moves its mean and spread by fewer prior standard deviations than this.
    """

    scheme: str = "random_variable"
    correction: bool | str = True
    pseudo_step: float | None = None
    belief: str = "ensemble"
    members: int = 256
    maps: str = "projection"
    max_iterations: int = 100
    tolerance: float = 1e-3

    differentiable = False  # Its iterations decompose matrices whose singular values repeat.

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("filter.scheme", self.scheme, ["direct", "gaussian", "random_variable"])
        require_choice("filter.belief", self.belief, ["ensemble", "chaos"])
        require_choice("filter.maps", self.maps, ["projection", "bayesian"])
        if not isinstance(self.correction, bool) and self.correction not in CORRECTIONS:
            raise InputError(f"filter.correction must be true, false, mean or variance, not {self.correction!r}.")
        if self.scheme == "direct" and self.correction in CORRECTIONS:
            raise InputError(
                "The direct scheme has no steps to correct. Set filter.correction=false, or filter.scheme."
            )
        if self.pseudo_step is not None:
            require_number("filter.pseudo_step", self.pseudo_step, 0, above=True)
        require_integer("filter.members", self.members, 2)
        require_integer("filter.max_iterations", self.max_iterations, 2)
        require_number("filter.tolerance", self.tolerance, 0)
        if self.belief == "ensemble" and self.propagation != "auto":
            raise InputError("filter.propagation is a setting of expansions. Set filter.belief=chaos too.")

    @property
    def smoothing_lag(self) -> int:
        return 1

    @property
    def forecasts_per_row(self) -> int:
        return 100 if self.scheme == "direct" else 10

    @property
    def expands(self) -> bool:
        return self.belief == "chaos"

    @property
    def _corrects(self) -> bool:
        return self.scheme == "gaussian" if self.correction is True else bool(self.correction)

    def basis(self, context: Context) -> Basis:
        return super().basis(context) if self.expands else Basis((HERMITE,) * self.members, 1, "total")

    def check(self, context: Context) -> None:
        require_deterministic("bgnmk", context.model)
        if self.expands:
            super().check(context)
        else:
            require_room(self.members, context)

    def make_flow(self, context: Context) -> Flow:
        if self.expands:
            return super().make_flow(context)
        return SampledFlow(self.plan(context), Members(), context.runs * self.members, Members())

    def start(self, context: Context) -> LaggedExpansion:
        if self.expands:
            return super().start(context)
        self.flow(context)  # A model that cannot be integrated is refused now.
        members = Members().fit(context.model.to_update_scale(prior_members(self.members, context)))
        if self.members > context.model.size:
            # With the prior's exact mean and covariance, a linear problem has no sampling error.
            germs = Germs(context.model, normal=True, everyone=context.grouped)
            prior = self.prior(germs, basis_of(germs.families, 1), context)
            members = torch.cat([prior[:, :1], matched(members[:, 1:], prior[:, 1:])], 1)
        return MemberExpansion(members, self.basis(context), context.model)

    def update(
        self, forecast: LaggedExpansion, prediction: ExpansionPrediction, measurement: Measurement, context: Context
    ) -> Analysis[LaggedExpansion]:
        assert forecast.past is not None
        flow, interval, whitened = self.flow(context), context.interval, self.whitened(prediction, measurement)[0]

        def observe(coefficients: Tensor) -> Tensor:
            return whitened.misfits(flow.measure(coefficients, measurement))

        times, priors = self._pseudo_times(forecast, context), [forecast.past]
        for start, end in zip(times[:-2], times[1:-1], strict=True):
            part = interval.between(start, end)
            priors.append(flow.forecast(priors[-1], part)[0] if flow.renews else flow(priors[-1], part))
        outcome = latest = self._present(observe, forecast, context)
        found, iterations, steps = (
            latest.converged,
            [latest.iterations],
            torch.zeros_like(forecast.coefficients[:, 0, 0]),
        )
        estimate, everywhere, past = latest.coefficients, found, list[tuple[float, Expansion]]()
        for index in reversed(range(len(times) - 1)):
            part = interval.between(times[index], times[-1 if self.scheme == "direct" else index + 1])
            advance = partial(flow, interval=part)
            if self.scheme == "direct":
                outcome = self._iterate(priors[index], advance, observe, None, forecast, context)
            else:
                outcome = self._step_back(priors[index], advance, outcome.coefficients, forecast, context)
            found = outcome.converged if self.scheme == "direct" else found & outcome.converged
            estimate, everywhere = outcome.coefficients.where(found[:, None, None], torch.nan), everywhere & found
            past.insert(0, (times[index], forecast.moved(estimate)))
            iterations.append(outcome.iterations)
            steps = steps + outcome.iterations * (len(flow.integrator.grid(part.start, part.end)) - 1)
        most = torch.stack(iterations).amax(0)
        return Analysis(
            forecast.moved(self.inflated(latest.coefficients, measurement, context), past=estimate),
            diagnostics={"iterations": most, "converged": everywhere, "smoothing_steps": steps},
            warnings={NOT_CONVERGED: ~everywhere},
            past=past,
        )

    def _present(self, observe: Function, belief: Expansion, context: Context) -> Outcome:
        """A sensor's curvature counts as noise. Otherwise the iteration swings where the slope changes sign."""
        if self.maps == "bayesian":
            return self._iterate(belief.coefficients, lambda same: same, observe, None, belief, context)
        limits = self.max_iterations, self.tolerance
        return gauss_newton(belief.coefficients, lambda same: same, observe, *limits, update=cautious_update)

    def _pseudo_times(self, belief: Expansion, context: Context) -> list[float]:
        start, end = context.interval.start, context.interval.end
        if end == start:
            return [end]
        if self.pseudo_step is None:
            return [*context.plan.integrator.grid(start, end)[:-1:STEPS_PER_PSEUDO_STEP].tolist(), end]
        count, advice = (end - start) / self.pseudo_step * SLACK, "Lengthen filter.pseudo_step, or lower runs."
        require_memory(32.0 * count * belief.coefficients.numel(), f"{count:.3g} pseudo-times", advice, context.device)
        return np.linspace(start, end, 1 + math.ceil(count)).tolist()

    def _step_back(
        self, prior: Tensor, advance: Function, later: Tensor, belief: Expansion, context: Context
    ) -> Outcome:
        if self.scheme == "random_variable":
            observe = Frame(advance(prior)).coordinates
            outcome = self._iterate(prior, advance, observe, observe(later), belief, context)
        else:
            outcome = self._iterate(prior, advance, Frame(later).coordinates, None, belief, context)
        if not self._corrects:
            return outcome
        forecast = advance(outcome.coefficients)
        estimate = corrected(outcome.coefficients, forecast, later, variance=self.correction == "variance")
        return Outcome(estimate, outcome.iterations + 1, outcome.converged & estimate.sum((1, 2)).isfinite())

    def _iterate(
        self,
        prior: Tensor,
        advance: Function,
        observe: Function,
        target: Tensor | None,
        belief: Expansion,
        context: Context,
    ) -> Outcome:
        iterate = partial(gauss_newton, prior, advance, observe, self.max_iterations, self.tolerance)
        if self.maps == "bayesian":
            maps = BayesianMaps(regression_nodes(belief.basis) if self.expands else Members(), context.rng)
            return iterate(maps.forward, partial(maps.update, target=target))
        return iterate(update=plain_update if target is None else partial(towards, target))
