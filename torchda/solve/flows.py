"""Ways to carry an expansion through the model and the sensors."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchda.algebra import coefficient_moments
from torchda.errors import InputError
from torchda.models.functions import right_hand_side
from torchda.observations.measurement import Measurement
from torchda.polynomials.basis import Basis
from torchda.polynomials.nodes import Nodes, quadrature_nodes
from torchda.solve.integrator import Forecaster, Interval, Path, Plan
from torchda.solve.kernels.program import Untraceable
from torchda.solve.propagator import Propagator
from torchda.solve.series.lifting import by_quadrature, on_chaos
from torchda.solve.series.solver import SeriesSolver
from torchda.solve.system import Rates, System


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
        system = System(rates, basis.terms, right_hand_side(plan.model, plan.start, plan.inputs))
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
        values = self.propagator.solver(values)(values, None, times, interval)[0]
        return self.nodes.fit(self.model.to_update_scale(values))

    def forecast(self, coefficients: Tensor, interval: Interval) -> tuple[Tensor, Path]:
        values, moments = self.started(coefficients), []
        for piece in self.propagator.members(values, interval):
            fitted = self.gauge.fit(piece.flatten(0, 1)).unflatten(0, piece.shape[:2])
            moments.append(coefficient_moments(fitted))
        values = torch.cat([piece[:, -1], values[..., self.model.state_size :]], -1)
        return self.nodes.fit(self.model.to_update_scale(values)), self.path(interval, moments)

    def started(self, coefficients: Tensor) -> Tensor:
        return self.model.from_update_scale(self.nodes.values(coefficients))


def galerkin_flow(plan: Plan, basis: Basis, batch: float) -> GalerkinFlow:
    """By sparse products if the model is polynomial, and otherwise by quadrature."""
    rhs = right_hand_side(plan.model, plan.start, plan.inputs)
    if {place for places in plan.doses.values() for place in places} & set(plan.model.logarithmic):
        raise InputError(
            "A Galerkin forecast takes no dose to a state in log_scale. Use filter.propagation=regression."
        )
    try:
        rates = on_chaos(rhs, basis)
    except Untraceable as cause:
        return GalerkinFlow(plan, basis, by_quadrature(rhs, basis), batch, f"it takes quadrature, because {cause}")
    return GalerkinFlow(plan, basis, rates, batch)
