"""Ways to carry an expansion through the model and the sensors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchda.algebra import above_rounding, coefficient_moments, inverse_of, moments, padded, spread_of
from torchda.devices import sent_indices
from torchda.errors import InputError
from torchda.models.calling import in_double
from torchda.models.functions import MemberFunction
from torchda.noise.additive import wrapped
from torchda.observations.measurement import Measurement
from torchda.observations.sensors import SensorSet
from torchda.polynomials.basis import Basis
from torchda.polynomials.nodes import Nodes, even_nodes, exact_mean, quadrature_nodes
from torchda.polynomials.regression import nataf_expansion, relevance_vectors
from torchda.polynomials.taylor import Taylor
from torchda.solve.compiled.rk4 import SeriesKernel
from torchda.solve.integrator import Forecaster, Interval, Path, Plan
from torchda.solve.kernels.equations import tangent
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.tape import Player
from torchda.solve.lifting import as_rows, by_quadrature, from_rows, on_chaos
from torchda.solve.propagator import Propagator, Solvers
from torchda.solve.system import Rates, System

Lift = Callable[[MemberFunction, Taylor], Rates]

CROWD = 2048
STEPS_PER_CHECK = 5
HELD_OUT = 0.15
REACH = 0.5  # How far, in units of the trajectories' range, the crowd may stray beyond it.


class SeriesSolver:
    """Integrates coefficient matrices, by torchdiffeq or the kernel.

    `batch` is the number of expansions in each planned forecast. `reason` says why the rates are no plain tape.
    """

    def __init__(self, plan: Plan, system: System, batch: float, reason: str = "") -> None:
        if plan.own_delays:
            raise InputError(
                f"Coefficients cannot follow a dose that '{plan.model.names[plan.own_delays[0]]}' delays. "
                "Use ekf, ukf, an ensemble filter, or a chaos filter with filter.propagation=regression."
            )
        self.plan, self.terms = plan, system.terms
        self.solvers, rates = Solvers(plan, system, math.ceil(batch)), system.rates
        self.fused, self.reason = self.solvers.kernel is not None, self.solvers.reason
        self.compile_seconds = self.solvers.compile_seconds
        if self.fused or plan.no_kernel() or not plan.model.continuous:
            return
        if not isinstance(rates, Player):
            self.reason = reason
        elif rates.tape.functions:
            self.reason = f"the right-hand side is not polynomial: it uses {', '.join(rates.tape.functions)}"
        else:
            # The steps stay in torch, and call the kernel for the rates.
            kernel = SeriesKernel(rates)
            self.solvers = Solvers(plan, replace(system, rates=kernel, derive=None), math.ceil(batch))
            self.fused, self.reason = True, "the right-hand side is polynomial"
            self.compile_seconds = kernel.compile_seconds

    def pieces(self, coefficients: Tensor, interval: Interval) -> Iterator[Tensor]:
        """From (batch, terms, variables), the states (batch, steps, terms, states) after each step, some at a time."""
        states, parameters = as_rows(coefficients, self.plan.model.state_size)
        times = self.plan.integrator.grid(interval.start, interval.end)
        for solved in self.solvers.suiting(coefficients).pieces(states, parameters, times, interval):
            yield from_rows(solved, self.terms)

    def joined(self, piece: Tensor, coefficients: Tensor) -> Tensor:
        """A piece's last states, beside the parameters."""
        return torch.cat([piece[:, -1], coefficients[..., self.plan.model.state_size :]], -1)


class Flow(ABC):
    """Acts on coefficients (runs, terms, variables) on the update scale, in an orthonormal basis, without noise."""

    renews = False  # Whether `forecast` gives an expansion in other germs than those it got.

    def __init__(self, plan: Plan, solver: Forecaster) -> None:
        self.model, self.integrator = plan.model, plan.integrator
        self.fused, self.reason, self.compile_seconds = solver.fused, solver.reason, solver.compile_seconds
        plan.require_kernel(self)

    @abstractmethod
    def forecast(self, coefficients: Tensor, interval: Interval) -> tuple[Tensor, Path]: ...

    def __call__(self, coefficients: Tensor, interval: Interval) -> Tensor:
        """The forecast alone, and always in the same germs."""
        return self.forecast(coefficients, interval)[0]

    @abstractmethod
    def measure(self, coefficients: Tensor, measurement: Measurement) -> Tensor:
        """The noiseless predictions (runs, terms, columns)."""

    def path(self, interval: Interval, moments: list[tuple[Tensor, Tensor]]) -> Path:
        """From the states' mean and spread (runs, steps, states) in each piece of the interval."""
        mean, std = (torch.cat(parts, 1).detach() for parts in zip(*moments, strict=True))
        return Path(self.integrator.grid(interval.start, interval.end)[1:], mean, std)


class NodalFlow(Flow):
    """Applies the sensors' functions at fixed points."""

    @property
    @abstractmethod
    def nodes(self) -> Nodes: ...

    def measure(self, coefficients: Tensor, measurement: Measurement) -> Tensor:
        if measurement.sensors.linear:
            return measurement.predict(coefficients)
        return self.nodes.fit(measurement.predict(self.model.from_update_scale(self.nodes.values(coefficients))))


class GalerkinFlow(NodalFlow):
    """Integrates the coefficients themselves."""

    def __init__(self, plan: Plan, basis: Basis, rates: Rates, batch: float, reason: str = "") -> None:
        system = System(rates, basis.terms, plan.rhs)
        self.basis, self.solver = basis, SeriesSolver(plan, system, batch, reason)
        super().__init__(plan, self.solver)

    @property
    def nodes(self) -> Nodes:
        return quadrature_nodes(self.basis)

    def __call__(self, coefficients: Tensor, interval: Interval) -> Tensor:
        for piece in self.solver.pieces(coefficients, interval):
            moved = self.solver.joined(piece, coefficients)
        return moved

    def forecast(self, coefficients: Tensor, interval: Interval) -> tuple[Tensor, Path]:
        moments, chosen = [], [index for index in self.model.logarithmic if index < self.model.state_size]
        for piece in self.solver.pieces(coefficients, interval):
            states = piece
            if chosen:
                states = piece.clone()
                natural = self.nodes.fit(self.nodes.values(piece[..., chosen].flatten(0, 1)).exp())
                states[..., chosen] = natural.unflatten(0, piece.shape[:2])
            moments.append(coefficient_moments(states))
        return self.solver.joined(piece, coefficients), self.path(interval, moments)


class SampledFlow(NodalFlow):
    """Runs the model itself from the expansion's values at fixed points, and fits the expansion to where they end.

    The path's mean and spread come from `gauge`, if `nodes` are too dear to fit after every step.
    """

    def __init__(self, plan: Plan, nodes: Nodes, members: int, gauge: Nodes | None = None) -> None:
        self._nodes, self.gauge, self.propagator = nodes, gauge or nodes, Propagator(plan, members)
        super().__init__(plan, self.propagator)

    @property
    def nodes(self) -> Nodes:
        return self._nodes

    def __call__(self, coefficients: Tensor, interval: Interval) -> Tensor:
        values, times = self.started(coefficients), self.integrator.grid(interval.start, interval.end)
        return self.fitted(self.propagator.solver(values)(values, None, times, interval)[0], coefficients)

    def forecast(self, coefficients: Tensor, interval: Interval) -> tuple[Tensor, Path]:
        values, moments = self.started(coefficients), []
        for piece in self.propagator.members(values, interval):
            fitted = self.gauge.fit(piece.flatten(0, 1)).unflatten(0, piece.shape[:2])
            moments.append(coefficient_moments(fitted))
        values = torch.cat([piece[:, -1], values[..., self.model.state_size :]], -1)
        return self.fitted(values, coefficients), self.path(interval, moments)

    def fitted(self, values: Tensor, before: Tensor) -> Tensor:
        """The coefficients of the moved values, which set out from those `before`."""
        return self.nodes.fit(self.model.to_update_scale(values))

    def started(self, coefficients: Tensor) -> Tensor:
        return self.model.from_update_scale(self.nodes.values(coefficients))


class AxialFlow(SampledFlow):
    """For points that lie in pairs along the axes of a normal law, where one pair holds all of its axis' variance.

    The model gets them within the bounds. Parameters that were fitted to those would lose spread without any data.
    """

    def fitted(self, values: Tensor, before: Tensor) -> Tensor:
        found, states = super().fitted(values, before), self.model.state_size
        return torch.cat([found[..., :states], padded(before[..., states:], found.shape[1])], -1)


def galerkin_flow(plan: Plan, basis: Basis, batch: float) -> GalerkinFlow:
    """By sparse products if the model is polynomial, and otherwise by quadrature."""
    rhs = plan.rhs
    if {place for dose in plan.doses.values() for place in (*dose.places, *dose.reads)} & set(plan.model.logarithmic):
        raise InputError(
            "A Galerkin forecast takes no dose whose state or scale is in log_scale. Use filter.propagation=regression."
        )
    try:
        rates = on_chaos(rhs, basis)
    except Untraceable as cause:
        return GalerkinFlow(plan, basis, by_quadrature(rhs, basis), batch, f"it takes quadrature, because {cause}")
    return GalerkinFlow(plan, basis, rates, batch)


def _applied(algebra: Taylor, name: str, monomials: Tensor, chosen: Sequence[int]) -> Tensor:
    """(runs, terms, n) with a function applied to some of the columns."""
    if not chosen:
        return monomials
    result, places = monomials.clone(), sent_indices(chosen, monomials)
    result[..., places] = algebra.apply(name, monomials[..., places].permute(2, 1, 0)).permute(2, 1, 0)
    return result


class TaylorFlow(Flow):
    """Carries a polynomial of Gaussian variables by Taylor arithmetic.

    It takes and gives Hermite coefficients, and works on monomials in between.
    Forecasts use `algebra`. Sensors use `wide`, which also has the germs of the process noise.
    """

    def __init__(self, plan: Plan, sensors: SensorSet, algebra: Taylor, wide: Taylor, lift: Lift, runs: int) -> None:
        self.algebra, self.wide = algebra, wide
        self.sensors = {name: lift(function, wide) for name, function in sensors.functions.items()}
        self.pointwise = {
            name: lift(own.pointwise.function, wide) for name, own in sensors.moving.items() if own.pointwise
        }
        rhs = plan.rhs
        derive = partial(tangent, directions=algebra.germs) if algebra.order == 1 else None
        self.solver = SeriesSolver(
            plan,
            System(lift(rhs, algebra), algebra.terms, rhs, derive),
            runs,
            "the right-hand side is differentiated by torch",
        )
        super().__init__(plan, self.solver)

    def forecast(self, coefficients: Tensor, interval: Interval) -> tuple[Tensor, Path]:
        algebra, chosen, moments = self.algebra, self.model.logarithmic, []
        start = _applied(algebra, "exp", algebra.from_hermite(coefficients), chosen)
        for piece in self.solver.pieces(start, interval):
            moments.append(coefficient_moments(algebra.to_hermite(piece.detach())))
        moved = _applied(algebra, "log", self.solver.joined(piece, start), chosen)
        return algebra.to_hermite(moved), self.path(interval, moments)

    def measure(self, coefficients: Tensor, measurement: Measurement) -> Tensor:
        sensors, wide = measurement.sensors, self.wide
        if sensors.linear:
            return measurement.predict(coefficients)
        values = _applied(wide, "exp", wide.from_hermite(coefficients), self.model.logarithmic)
        readings = values[..., sent_indices([max(index, 0) for index in sensors.variables], values)]
        time, inputs = in_double(measurement.time, values), in_double(measurement.inputs, values)
        for name, function in self.sensors.items():
            states, parameters = as_rows(values, self.model.state_size)
            readings[..., sensors.places[name]] = from_rows(function(time, states, parameters, inputs), wide.terms)
        for name, stencil in measurement.stencils.items():
            if (pointwise := sensors.moving[name].pointwise) is None:
                readings[..., sensors.places[name]] = stencil.fields(values)[0]
                continue
            points = pointwise.variables(stencil, values).transpose(1, 2).flatten(0, 1)
            states, parameters = as_rows(points, pointwise.function.model.state_size)
            found = self.pointwise[name](time, states, parameters, inputs)
            readings[..., sensors.places[name]] = from_rows(found, wide.terms).reshape(len(values), -1, wide.terms).mT
        logarithmic = [column for place in sensors.logarithmic for column in range(place.start, place.stop)]
        predicted = wide.to_hermite(_applied(wide, "log", readings, logarithmic))
        for place, period in sensors.periodic:
            measured = measurement.values[..., place]
            predicted[:, :1, place] = measured + wrapped(predicted[:, :1, place] - measured, period)
        return measurement.masked(predicted)


def gram_schmidt(columns: Tensor) -> Tensor:
    """Makes (runs, points, terms) orthonormal in the mean, by the modified process. Dependent columns become zero."""
    rows = columns.mT.contiguous()
    floors = torch.finfo(rows.dtype).eps ** 0.5 * rows.square().mean(2, keepdim=True).sqrt()
    for term in range(rows.shape[1]):
        current, later = rows[:, term, None], rows[:, term + 1 :]
        size = current.square().mean(2, keepdim=True).sqrt()
        current *= inverse_of(size * (size > floors[:, term, None]))
        later.baddbmm_(later @ current.mT, current, alpha=-1 / rows.shape[2])
    return rows.mT


def divergence(true: Tensor, fitted: Tensor) -> Tensor:
    """The Kullback-Leibler divergence (runs,) between Gaussian fits to the marginals of (runs, points, variables)."""
    (mean, std), (other_mean, other_std) = moments(true), moments(fitted)
    each = (other_std / std).log() + (std.square() + (mean - other_mean).square()) / (2 * other_std.square()) - 0.5
    return each.where(above_rounding(std, mean), 0.0).sum(1)


class AdaptiveFlow(NodalFlow):
    """In a basis that follows the state (Rosić, 2019, after Gerritsma, van der Steen, Vos and Karniadakis, 2010).

    The model runs from a few points only. Polynomials of a recent state, fitted to those, carry a large crowd along.
    The basis is Hermite, with a germ for each variable.

    Args:
        orthogonal: Orthonormalises the monomials of the last state on the crowd; otherwise they are used as they are.
        trajectories: The runs of the model, of which some are held out to measure the fit.
        tolerance: The divergence on those above which the basis is renewed from the last state.
    """

    renews = True

    def __init__(
        self, plan: Plan, basis: Basis, orthogonal: bool, trajectories: int, tolerance: float, runs: int
    ) -> None:
        self.basis, self.orthogonal, self.trajectories, self.tolerance = basis, orthogonal, trajectories, tolerance
        self.propagator = Propagator(plan, runs * trajectories)
        super().__init__(plan, self.propagator)

    @property
    def nodes(self) -> Nodes:
        return even_nodes(self.basis, max(CROWD, 2 * self.trajectories, 4 * self.basis.terms))

    def __call__(self, coefficients: Tensor, interval: Interval) -> Tensor:
        for crowd, _, _ in self.crowds(coefficients, interval):
            last = crowd
        return self.nodes.fit(self.model.to_update_scale(last))

    def forecast(self, coefficients: Tensor, interval: Interval) -> tuple[Tensor, Path]:
        pieces = []
        for crowd, mean, std in self.crowds(coefficients, interval):
            last = crowd
            pieces.append((mean, std))
        return nataf_expansion(self.model.to_update_scale(last), self.basis), self.path(interval, pieces)

    def crowds(self, coefficients: Tensor, interval: Interval) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Every few steps, the crowd (runs, points, variables), and the trajectories' mean and spread on the way."""
        crowd, count = self.model.from_update_scale(self.nodes.values(coefficients)), self.trajectories
        times, states = self.integrator.grid(interval.start, interval.end), self.model.state_size
        held, terms = slice(count - max(2, math.ceil(HELD_OUT * count)), count), self._terms(crowd)
        for first in range(0, len(times) - 1, STEPS_PER_CHECK):
            solver, grid = self.propagator.solver(crowd), times[first : first + STEPS_PER_CHECK + 1]
            true, mean, std = solver(crowd[:, :count], None, grid, interval)
            true = true[..., :states]
            fitted = _fitted(terms, true[:, : held.start])
            stale = (~(divergence(true[:, held], fitted[:, held]) <= self.tolerance)).nonzero()[:, 0]
            if first and len(stale):
                terms[stale] = self._terms(crowd[stale])
            fitted, low, high = _fitted(terms, true), true.amin(1, keepdim=True), true.amax(1, keepdim=True)
            fitted = fitted.clamp(low - REACH * (high - low), high + REACH * (high - low))
            crowd = torch.cat([torch.cat([true, fitted[:, count:]], 1), crowd[..., states:]], 2)
            yield crowd, mean, std

    def _terms(self, crowd: Tensor) -> Tensor:
        mean = crowd.mean(1, keepdim=True)
        monomials = self.basis.monomials((crowd - mean) * inverse_of(spread_of(mean, crowd - mean)))
        return gram_schmidt(monomials) if self.orthogonal else monomials


def _fitted(terms: Tensor, known: Tensor) -> Tensor:
    """The whole crowd's states, from those of its first members."""
    centre = exact_mean(known)
    return centre + terms @ relevance_vectors(terms[:, : known.shape[1]], known - centre).weights
