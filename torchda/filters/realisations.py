"""The expansion of a stochastic model beside measured realisations: what its filters share, and the baseline."""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.expansion import Expansion
from torchda.core.filter import Analysis, Filter, Forecast, Prediction, Report, TakesRealisations
from torchda.core.germs import Germs
from torchda.errors import InputError, require_choice, require_integer
from torchda.limits import require_memory
from torchda.models.model import Model
from torchda.observations.measurement import Measurement
from torchda.polynomials.basis import INDEX_SETS, SHRINK, Basis, basis_of
from torchda.polynomials.nodes import even_design
from torchda.polynomials.scattered import Refinement, mass_outside
from torchda.solve.flows import GalerkinFlow, galerkin_flow
from torchda.solve.integrator import Forecaster, Interval

POINTS = 4096  # Estimate and truth are compared at the same even points, so that sampling errors cancel.
QUANTILES = 256


def quantiles(samples: Tensor) -> Tensor:
    """(..., POINTS, n) to the values (..., QUANTILES, n) in the middles of equally likely bins."""
    stride = POINTS // QUANTILES
    return samples.sort(-2).values[..., stride // 2 :: stride, :]


@dataclass(frozen=True)
class CorrectedExpansion(Expansion):
    """`coefficients` is the estimate of the states, beside the parameters' fixed expansions."""

    free: Tensor  # (runs, terms, states): the states' coefficients without any update.

    def details(self, truth: Tensor | None) -> dict[str, Tensor]:
        design, states = even_design(self.basis, POINTS).like(self.coefficients), self.model.state_size
        expansions = {"analysis": self.coefficients[..., :states], "free": self.free}
        samples = {name: design @ coefficients for name, coefficients in expansions.items()}
        found = {}
        if truth is not None:
            samples["true"] = truth.to(design).expand_as(samples["free"])
            # The default driver gives other last digits from one call to the next.
            fitted = torch.linalg.lstsq(design, truth.to(design), driver="gels").solution
            expansions["true"] = fitted.expand_as(expansions["free"])
            found["wasserstein"] = (
                (samples["analysis"].sort(1).values - samples["true"].sort(1).values).abs().mean((1, 2))
            )
        found["first_sobol"], found["total_sobol"] = self.basis.sobol_indices(expansions["analysis"])
        found |= {f"{name}_coefficients": coefficients for name, coefficients in expansions.items()}
        return found | {f"{name}_quantiles": quantiles(values) for name, values in samples.items()}

    def labels(self) -> dict[str, list[str]]:
        terms = [",".join(map(str, index)) for index in self.basis.indices.tolist()]
        return {"term": terms, "input": [self.model.names[place] for place in Germs(self.model).places]}


@dataclass(frozen=True)
class CoefficientParticles(CorrectedExpansion):
    """The estimate is the particles' mean. They have the coarse basis of `bases`, and the estimate the fine one."""

    bases: Refinement
    particles: Tensor  # (runs, particles, terms, states)
    weights: Tensor  # (runs, particles)
    owed: Tensor  # (runs,): the time whose model noise the optimal proposal has yet to add.

    def of_particles(self, particles: Tensor, weights: Tensor, owed: Tensor) -> Self:
        """With other particles, and their mean as the estimate."""
        mean = self.bases.widened(torch.einsum("rp,rpts->rts", weights, particles))
        estimate = torch.cat([mean, self.coefficients[..., mean.shape[2] :]], 2)
        return self.moved(estimate, particles=particles, weights=weights, owed=owed)


@dataclass(frozen=True)
class Expected:
    """What the realisations should read (runs, realisations, columns), and what a filter worked out on the way."""

    moments: tuple[Tensor, Tensor]
    points: Tensor  # (runs, realisations, germs)
    design: Tensor  # (runs, realisations, terms)
    truncation: Tensor  # (runs, 1, columns): the variance of what the basis cannot hold
    learnt: Tensor | None = None  # (runs, terms, columns): the variance of the model's error


C = TypeVar("C", bound=CorrectedExpansion)


@dataclass(frozen=True, kw_only=True)
class RealisationFilter(Filter[C, Expected], TakesRealisations):
    """Forecasts by the stochastic Galerkin method. The priors are the random inputs, and stay as they are.

    Args:
        degree: The highest degree of the polynomials.
        index_set: `total` has all terms up to `degree`, and `hyperbolic` few of those that mix the inputs.
    """

    degree: int = 3
    index_set: str = "total"

    def __post_init__(self) -> None:
        require_integer("filter.degree", self.degree, 1)
        require_choice("filter.index_set", self.index_set, INDEX_SETS)

    def for_realisations(self) -> Self:
        return self

    @property
    def particles(self) -> int:
        return 1

    def basis(self, context: Context) -> Basis:
        return basis_of(Germs(context.model).families, self.degree, self.index_set)

    def check(self, context: Context) -> None:
        model, sensors = context.model, context.sensors
        if not context.realisations:
            raise InputError(
                "gpc_particle corrects a distribution from realisations at known random inputs, and these measurements "
                "follow one trajectory. Use nn_transport, or name the table's random_inputs."
            )
        if model.noisy:
            raise InputError("Realisations are fixed by their inputs. Replace process_noise by filter.model_noise.")
        if sensors.arguments.functions or sensors.periodic:
            raise InputError("With realisations, each sensor's noise must be known, and cannot wrap around.")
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

    def forecaster(self, context: Context) -> Forecaster:
        return self.flow(context)

    def flow(self, context: Context) -> GalerkinFlow:
        return context.built(self._make_flow)

    def _make_flow(self, context: Context) -> GalerkinFlow:
        plan = replace(context.plan, model=context.model.as_written())
        return galerkin_flow(plan, self.basis(context), context.runs * self.particles)

    def germs(self, context: Context) -> Germs:
        return context.once(_germs)

    def prior(self, context: Context) -> CorrectedExpansion:
        model, basis = self.flow(context).model, self.basis(context)
        germs = self.germs(context)
        prior = germs.started(germs.expansion(basis)[None], basis).to(context.empty()).expand(context.runs, -1, -1)
        return CorrectedExpansion(prior, basis, model, free=prior[..., : model.state_size])

    def expected(self, coefficients: Tensor, basis: Basis, measurement: Measurement, context: Context) -> Expected:
        """From all variables' coefficients (runs, terms, variables)."""
        assert measurement.realisations is not None
        points = self.germs(context).points(measurement.realisations.names, measurement.realisations.inputs)
        points = points.to(coefficients).expand(context.runs, -1, -1)
        design, measured = basis.evaluate(points), coefficients[..., context.sensors.variables]
        mean = measurement.masked(design @ measured)
        # The highest terms tell what the next ones would add.
        highest = basis.top_share(measured).unsqueeze(1) * measured[:, 1:].square().sum(1, keepdim=True)
        return Expected((mean, highest.sqrt().expand_as(mean)), points, design, highest)


def _germs(context: Context) -> Germs:
    return Germs(context.model.as_written())


def unphysical(belief: Expansion, model: Model) -> Report:
    """The share of the distribution that lies outside the states' bounds, if they have any."""
    lower, upper = model.lower[: model.state_size], model.upper[: model.state_size]
    if not (lower.isfinite().any() or upper.isfinite().any()):
        return Report()
    outside = mass_outside(belief.coefficients[..., : model.state_size], belief.basis, lower, upper)
    return Report(diagnostics={"unphysical_mass": outside})


@dataclass(frozen=True, kw_only=True)
class FreeExpansion(RealisationFilter[CorrectedExpansion]):
    """The forecast alone."""

    def start(self, context: Context) -> CorrectedExpansion:
        return self.prior(context)

    def forecast(
        self, belief: CorrectedExpansion, interval: Interval, context: Context
    ) -> Forecast[CorrectedExpansion]:
        if interval.end == interval.start:
            return Forecast(belief)
        moved, path = self.flow(context).forecast(belief.coefficients, interval)
        return Forecast(belief.moved(moved, free=moved[..., : context.model.state_size]), path)

    def predict(
        self, forecast: CorrectedExpansion, measurement: Measurement, context: Context
    ) -> Prediction[CorrectedExpansion, Expected]:
        expected = self.expected(forecast.coefficients, forecast.basis, measurement, context)
        return Prediction(forecast, expected, measurement.noise(expected.moments[0], context.rng))

    def update(
        self,
        forecast: CorrectedExpansion,
        prediction: Prediction[CorrectedExpansion, Expected],
        measurement: Measurement,
        context: Context,
    ) -> Analysis[CorrectedExpansion]:
        return Analysis(forecast).including(unphysical(forecast, context.model))
