"""The particle filter over chaos coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.ensemble import effective_size, systematic, take
from torchda.core.filter import Analysis, Forecast, Prediction
from torchda.errors import InputError, require_choice, require_flag, require_integer, require_number
from torchda.filters.collocation import COLLOCATIONS, Evidence, collocated
from torchda.filters.particle import degeneracy
from torchda.filters.realisations import CoefficientParticles, Expected, RealisationFilter, unphysical
from torchda.limits import require_memory
from torchda.observations.measurement import Measurement
from torchda.polynomials.regression import relevance_vectors
from torchda.polynomials.scattered import Refinement, kept_inside
from torchda.randomness import normal, uniform
from torchda.solve.integrator import Interval

ON_COLLAPSE = "Use filter.proposal=optimal, or raise filter.model_noise or filter.members."


@dataclass(frozen=True, kw_only=True)
class GPCParticleFilter(RealisationFilter[CoefficientParticles]):
    """Corrects the distribution that an imperfect stochastic model predicts. Its estimate is the particles' mean.

    Yang, Qin, Narayan and Wang (2019), Data assimilation for models with parametric uncertainty. The paper's algorithm
    is `proposal="bootstrap"` with `componentwise=True`.

    Args:
        members: The number of particles, each of which is a whole set of coefficients.
        algorithm: `direct` weighs the realisations themselves, and `collocation` the coefficients that they give.
        collocation: How they give them. `auto` is `least_squares`, or `compressive` for fewer realisations than terms.
        model_noise: The standard deviation of the coefficients' error per square root of time: one, or one a term.
        proposal: `bootstrap` adds that noise blindly. `optimal` draws it given the measurements.
        learn_noise: With the `optimal` proposal, takes a measured state's model noise from its misfit instead.
        refine: With the `optimal` proposal, gives each analysis further terms, fitted to what its own leave of the
            realisations, if there are four of those for each term. Forecasts go on without them.
        bounded: Moves each analysis to the nearest expansion that keeps to the states' bounds.
        componentwise: Weighs and resamples each measured state by itself, and with `collocation` each of its terms
            (Equations 37 and 38). States that are not measured are then corrected only through the model.
        noise_on: `coefficients` gives every term the model noise. `forecast` adds it to the state, whatever the random
            inputs are, so that it reaches only the mean term (Equation 8).
        initial_spread: The standard deviation of the first particles around the prior's coefficients: one, or one a
            term.
    """

    members: int = 500
    algorithm: str = "direct"
    collocation: str = "auto"
    model_noise: float | Sequence[float] = 0.0
    proposal: str = "optimal"
    learn_noise: bool = True
    refine: bool = True
    bounded: bool = False
    componentwise: bool = False
    noise_on: str = "coefficients"
    initial_spread: float | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("filter.members", self.members, 2)
        require_choice("filter.algorithm", self.algorithm, ["direct", "collocation"])
        require_choice("filter.collocation", self.collocation, COLLOCATIONS)
        require_choice("filter.proposal", self.proposal, ["optimal", "bootstrap"])
        require_flag("filter.learn_noise", self.learn_noise)
        require_flag("filter.refine", self.refine)
        require_flag("filter.bounded", self.bounded)
        require_flag("filter.componentwise", self.componentwise)
        require_choice("filter.noise_on", self.noise_on, ["coefficients", "forecast"])
        for name, levels in self._levels_by_name().items():
            for level in levels:
                require_number(name, level, 0)
        if self.noise_on == "forecast" and len(self.levels) > 1:
            raise InputError(
                f"filter.noise_on=forecast reaches only the mean term, and filter.model_noise has {len(self.levels)} "
                "values. Give one, or use filter.noise_on=coefficients."
            )
        if not self.learns and not any(self.levels) and not any(self.initial_levels):
            raise InputError(
                "Without filter.model_noise the particles stay alike, and nothing can be corrected. Set it, or "
                "filter.initial_spread."
            )

    @property
    def levels(self) -> list[float]:
        return _listed(self.model_noise)

    @property
    def initial_levels(self) -> list[float]:
        return _listed(self.initial_spread)

    def _levels_by_name(self) -> dict[str, list[float]]:
        return {"filter.model_noise": self.levels, "filter.initial_spread": self.initial_levels}

    @property
    def learns(self) -> bool:
        return self.learn_noise and self.proposal == "optimal"

    @property
    def particles(self) -> int:
        return self.members

    def check(self, context: Context) -> None:
        super().check(context)
        terms = self.basis(context).terms
        for name, levels in self._levels_by_name().items():
            if len(levels) not in (1, terms):
                raise InputError(f"{name} has {len(levels)} values for {terms} terms. Give one, or one a term.")
        fine = Refinement.of(self.basis(context), context.realisations).fine.terms
        each = 4 * context.realisations * (self.members + fine) + 8 * fine**2
        need, what = (
            8.0 * context.runs * len(context.sensors.columns) * each,
            f"Weighing {context.realisations} realisations",
        )
        require_memory(need, what, "Lower filter.members or runs.", context.device)

    def start(self, context: Context) -> CoefficientParticles:
        prior, refines = self.prior(context), self.refine and self.proposal == "optimal"
        bases = Refinement.of(prior.basis, context.realisations * refines)
        particles = prior.free.unsqueeze(1).expand(-1, self.members, -1, -1)
        if any(self.initial_levels):
            spread = particles.new_tensor(self.initial_levels).unsqueeze(-1)
            particles = particles + spread * _centred_draws(particles, context)
        weights = torch.full_like(particles[..., 0, 0], 1 / self.members)
        return CoefficientParticles(
            bases.widened(prior.coefficients),
            bases.fine,
            prior.model,
            free=bases.widened(prior.free),
            bases=bases,
            particles=particles,
            weights=weights,
            owed=0 * weights[:, 0],
        )

    def forecast(
        self, belief: CoefficientParticles, interval: Interval, context: Context
    ) -> Forecast[CoefficientParticles]:
        if interval.end == interval.start:
            return Forecast(belief)
        flow, states, bases = self.flow(context), context.model.state_size, belief.bases
        chosen = systematic(belief.weights, self.members, uniform((context.runs, 1), belief.weights, context.rng))
        everyone = torch.cat([bases.narrowed(belief.free).unsqueeze(1), take(belief.particles, chosen)], 1)
        estimate = bases.narrowed(belief.coefficients)
        parameters = estimate[:, None, :, states:].expand(-1, 1 + self.members, -1, -1)
        moved = flow(torch.cat([everyone, parameters], 3).flatten(0, 1), interval)
        free, particles = moved[..., :states].unflatten(0, everyone.shape[:2]).tensor_split([1], 1)
        owed = belief.owed + (interval.end - interval.start)
        if self.proposal == "bootstrap":
            particles = particles + self._spread(owed, particles) * normal(particles.shape, owed, context.rng)
            owed = 0 * owed
        forecast = belief.of_particles(particles, torch.full_like(belief.weights, 1 / self.members), owed)
        return Forecast(replace(forecast, free=bases.widened(free[:, 0])), flow.forecast(estimate, interval)[1])

    def predict(
        self, forecast: CoefficientParticles, measurement: Measurement, context: Context
    ) -> Prediction[CoefficientParticles, Expected]:
        bases, particles, measured = forecast.bases, forecast.particles, context.sensors.variables
        coarse = bases.narrowed(forecast.coefficients)
        expected = self.expected(coarse, bases.coarse, measurement, context)
        noise = measurement.noise(expected.moments[0], context.rng)
        fit = relevance_vectors(expected.design, measurement.values - expected.moments[0], measurement.used)
        residual = (fit.noise - noise.variance).clamp_min(0)
        # Too few realisations leave no residual, and then the forecast's own guess stands.
        enough = measurement.used.sum(1, keepdim=True) > bases.coarse.terms
        truncation = residual.where(enough, residual.maximum(expected.truncation))
        deviations = particles[..., measured] - coarse[:, None, :, measured]
        scatter = torch.einsum("rp,rpts->rts", forecast.weights, deviations.square())
        learnt = fit.relevance if self.learns else self._spread(forecast.owed, particles)[:, 0, :, measured].square()
        spread = (expected.design.square() @ (learnt + scatter) + truncation).sqrt()
        expected = replace(expected, moments=(expected.moments[0], spread), truncation=truncation, learnt=learnt)
        return Prediction(forecast, expected, noise)

    def update(
        self,
        forecast: CoefficientParticles,
        prediction: Prediction[CoefficientParticles, Expected],
        measurement: Measurement,
        context: Context,
    ) -> Analysis[CoefficientParticles]:
        expected, measured = prediction.readings, context.sensors.variables
        assert expected.learnt is not None
        variance = prediction.noise.variance + expected.truncation
        parts = (measurement.values, variance.expand_as(measurement.values), measurement.used)
        values, variances, used = (part.mT.unsqueeze(-1) for part in parts)
        evidence = Evidence(expected.design.unsqueeze(1), values, variances, used)
        if self.algorithm == "collocation":
            evidence = collocated(evidence, self.collocation, expected.points, forecast.bases.coarse)
        particles, draws = forecast.particles, _centred_draws(forecast.particles, context)
        spread = self._spread(forecast.owed, particles)
        own = expected.learnt.where(measurement.used.any(1, keepdim=True), spread[:, 0, :, measured].square()).sqrt()
        moved, log_likelihood = evidence.conditioned(
            particles[..., measured].transpose(1, 3), own.mT.unsqueeze(-1), draws[..., measured].transpose(1, 3)
        )
        if self.componentwise:
            weights = forecast.weights
            moved, size = _resampled_in_parts(moved, log_likelihood, context)
        else:
            weights = (forecast.weights.log() + log_likelihood.sum((1, 2))).softmax(1)
            size = effective_size(weights)
        particles = particles + spread * draws
        particles[..., measured] = moved.transpose(1, 3)
        belief = forecast.of_particles(particles, weights, 0 * forecast.owed)
        belief = self._completed(belief, expected.points, measurement, context)
        diagnostics = {"model_error": own.square().sum(1).mean(1).sqrt()} if self.learns else {}
        reports = degeneracy(size, ON_COLLAPSE), unphysical(belief, context.model)
        return Analysis(belief, diagnostics=diagnostics).including(*reports)

    def _completed(
        self, belief: CoefficientParticles, points: Tensor, measurement: Measurement, context: Context
    ) -> CoefficientParticles:
        """The analysis refined and bounded, with the particles moved along."""
        bases, model, measured = belief.bases, context.model, context.sensors.variables
        estimate, states = belief.coefficients.clone(), slice(model.state_size)
        if bases.fine.terms > bases.coarse.terms:
            design = bases.fine.evaluate(points)
            left = measurement.values - design @ estimate[..., measured]
            enough = measurement.used.sum(1, keepdim=True) >= 2 * bases.fine.terms
            estimate[..., measured] += relevance_vectors(design, left, measurement.used).weights * enough
        if self.bounded:
            estimate[..., states] = kept_inside(
                estimate[..., states], bases.fine, model.lower[states], model.upper[states]
            )
        shift = bases.narrowed((estimate - belief.coefficients)[..., states])
        return belief.moved(estimate, particles=belief.particles + shift.unsqueeze(1))

    def _spread(self, duration: Tensor, particles: Tensor) -> Tensor:
        """The model noise's standard deviation (runs, 1, terms, states) after these times (runs,)."""
        levels = particles.new_tensor(self.levels).unsqueeze(-1).expand(particles.shape[2:])
        spread = duration.sqrt()[:, None, None, None] * levels
        if self.noise_on == "forecast":
            spread[:, :, 1:] = 0
        return spread


def _listed(levels: float | Sequence[float]) -> list[float]:
    return list(levels) if isinstance(levels, Sequence) else [levels]


def _centred_draws(particles: Tensor, context: Context) -> Tensor:
    draws = normal(particles.shape, particles, context.rng)
    return draws - draws.mean(1, keepdim=True)


def _resampled_in_parts(coefficients: Tensor, log_likelihood: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    """Resamples equally likely particles (runs, columns, terms, particles), each part by its own likelihood.

    `log_likelihood` is (runs, columns, terms or 1, particles). Also gives the least effective size among the parts.
    """
    runs, members = context.runs, coefficients.shape[-1]
    parts = log_likelihood.flatten(1, 2)
    weights = parts.softmax(-1)
    offsets = uniform((runs * parts.shape[1], 1), weights, context.rng)
    chosen = systematic(weights.flatten(0, 1), members, offsets).reshape(log_likelihood.shape)
    resampled = coefficients.gather(-1, chosen.expand_as(coefficients))
    # Weights that are not finite pick arbitrary particles, which would hide that the run is lost.
    resampled = resampled.where(weights.isfinite().reshape(log_likelihood.shape), torch.nan)
    return resampled, effective_size(weights).amin(1)
