"""The expansion of a stochastic model beside measured realisations, without updates."""

from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from torchda.beliefs.expansion import Expansion
from torchda.beliefs.germs import Germs
from torchda.beliefs.particles import CoefficientParticles
from torchda.errors import InputError, require_choice, require_integer
from torchda.filters.base import Context, Filter, Prediction
from torchda.forecast.flows import GalerkinFlow, galerkin_flow
from torchda.forecast.integrator import Interval, Path
from torchda.limits import require_memory
from torchda.observations.measurement import Measurement
from torchda.polynomials.basis import SHRINK, Basis, basis_of
from torchda.polynomials.bounds import mass_outside
from torchda.polynomials.indices import INDEX_SETS


@dataclass(frozen=True)
class Expected:
    """What the realisations should read (runs, realisations, columns), and what a filter worked out on the way."""

    moments: tuple[Tensor, Tensor]
    points: Tensor  # (runs, realisations, germs)
    design: Tensor  # (runs, realisations, terms)
    truncation: Tensor  # (runs, 1, columns): the variance of what the basis cannot hold
    learnt: Tensor | None = None  # (runs, terms, columns): the variance of the model's error


@dataclass(frozen=True, kw_only=True)
class FreeExpansion(Filter[Expansion]):
    """The stochastic Galerkin forecast alone. The priors are the random inputs, and stay as they are."""

    degree: int = 3
    index_set: str = "total"

    def __post_init__(self) -> None:
        require_integer("filter.degree", self.degree, 1)
        require_choice("filter.index_set", self.index_set, INDEX_SETS)

    def for_data(self, realisations: bool) -> Self:
        if not realisations:
            raise InputError(
                "gpc_particle corrects a distribution from realisations at known random inputs, and these measurements "
                "follow one trajectory. Use particle or gn_pctu, or name the table's random_inputs."
            )
        return self

    @property
    def particles(self) -> int:
        return 1

    def basis(self, context: Context) -> Basis:
        return basis_of(Germs(context.model).families, self.degree, self.index_set)

    def check(self, context: Context) -> None:
        model, sensors = context.model, context.sensors
        if model.noisy:
            raise InputError("Realisations are fixed by their inputs. Replace process_noise by filter.model_noise.")
        measured = [index for index in sensors.variables if 0 <= index < model.state_size]
        if len(set(measured)) < len(sensors.columns) or sensors.logarithmic:
            raise InputError(
                "With realisations, each column must measure a state of its own, by name, with added noise."
            )
        if any(law.correlation is not None for _, law in sensors.laws):
            raise InputError("With realisations, the noise of different columns must be independent.")
        need = 100.0 * context.runs * self.particles * self.basis(context).terms * model.size
        require_memory(
            need, f"{self.particles} particle(s) of coefficients", f"Lower filter.members. {SHRINK}", context.device
        )

    def forecaster(self, context: Context) -> GalerkinFlow:
        plan = replace(context.plan, model=context.model.as_written())
        return galerkin_flow(plan, self.basis(context), context.runs * self.particles)

    def start(self, context: Context) -> Expansion:
        model, basis = context.propagate.model, self.basis(context)
        context.cache["germs"] = germs = Germs(model)
        prior = germs.expansion(basis).to(context.empty()).expand(context.runs, -1, -1)
        return CoefficientParticles(prior, basis, model, {"free": prior[..., : model.state_size]})

    def forecast(self, belief: Expansion, interval: Interval, context: Context) -> tuple[Expansion, Path | None]:
        if interval.end == interval.start:
            return belief, None
        moved, path = context.propagate.forecast(belief.coefficients, interval)
        return belief.moved(moved, free=moved[..., : context.model.state_size]), path

    def predict(self, belief: Expansion, measurement: Measurement, context: Context) -> tuple[Expansion, Prediction]:
        assert measurement.realisations is not None
        points = context.cache["germs"].points(measurement.realisations.names, measurement.realisations.inputs)
        points = points.to(belief.coefficients).expand(context.runs, -1, -1)
        design = belief.basis.evaluate(points)
        coefficients = belief.coefficients[..., context.sensors.variables]
        mean = measurement.masked(design @ coefficients)
        # The highest terms tell what the next ones would add.
        highest = belief.basis.top_share(coefficients).unsqueeze(1) * coefficients[:, 1:].square().sum(1, keepdim=True)
        expected = Expected((mean, highest.sqrt().expand_as(mean)), points, design, highest)
        return belief, Prediction(expected, measurement.noise(mean, context.rng))

    def update(
        self, belief: Expansion, prediction: Prediction, measurement: Measurement, context: Context
    ) -> Expansion:
        model, states = context.model, slice(context.model.state_size)
        if model.lower[states].isfinite().any() or model.upper[states].isfinite().any():
            outside = mass_outside(
                belief.coefficients[..., states], belief.basis, model.lower[states], model.upper[states]
            )
            context.notes["unphysical_mass"] = outside
        return belief
