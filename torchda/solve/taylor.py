"""Carries a polynomial of Gaussian variables through the model and the sensors by Taylor arithmetic."""

from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor

from torchda.algebra import coefficient_moments
from torchda.devices import sent_indices
from torchda.models.calling import in_double
from torchda.models.functions import MemberFunction, right_hand_side
from torchda.noise.additive import wrapped
from torchda.observations.measurement import Measurement
from torchda.observations.sensors import SensorSet
from torchda.polynomials.taylor import Taylor
from torchda.solve.flows import Flow
from torchda.solve.integrator import Interval, Path, Plan
from torchda.solve.kernels.equations import tangent
from torchda.solve.series.solver import SeriesSolver, as_rows, from_rows
from torchda.solve.system import Rates, System

Lift = Callable[[MemberFunction, Taylor], Rates]


def _applied(algebra: Taylor, name: str, monomials: Tensor, chosen: Sequence[int]) -> Tensor:
    """(runs, terms, n) with a function applied to some of the columns."""
    if not chosen:
        return monomials
    result, places = monomials.clone(), sent_indices(chosen, monomials)
    result[..., places] = algebra.apply(name, monomials[..., places].permute(2, 1, 0)).permute(2, 1, 0)
    return result


class TaylorFlow(Flow):
    """Takes and gives Hermite coefficients, and works on monomials in between.

    Forecasts use `algebra`. Sensors use `wide`, which also has the germs of the process noise.
    """

    def __init__(self, plan: Plan, sensors: SensorSet, algebra: Taylor, wide: Taylor, lift: Lift, runs: int) -> None:
        self.algebra, self.wide = algebra, wide
        self.sensors = {name: lift(function, wide) for name, function in sensors.functions.items()}
        rhs = right_hand_side(plan.model, plan.start, plan.inputs)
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
            readings[..., sensors.places[name]] = stencil.read(values)
        logarithmic = [column for place in sensors.logarithmic for column in range(place.start, place.stop)]
        predicted = wide.to_hermite(_applied(wide, "log", readings, logarithmic))
        for place, period in sensors.periodic:
            measured = measurement.values[..., place]
            predicted[:, :1, place] = measured + wrapped(predicted[:, :1, place] - measured, period)
        return measurement.masked(predicted)
