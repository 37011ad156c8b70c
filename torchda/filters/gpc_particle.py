"""The particle filter over chaos coefficients, and the evidence on them that measured realisations give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from torchda.algebra import cholesky, identity_like, least_squares
from torchda.core.context import Context
from torchda.core.ensemble import effective_size, systematic, take
from torchda.core.filter import Analysis, Forecast, Prediction
from torchda.errors import InputError, require_choice, require_flag, require_integer, require_number
from torchda.filters.particle import degeneracy
from torchda.filters.realisations import CoefficientParticles, Expected, RealisationFilter, unphysical
from torchda.limits import require_memory
from torchda.observations.measurement import Measurement
from torchda.polynomials.basis import Basis
from torchda.polynomials.nodes import GRIDS, grid, grid_size
from torchda.polynomials.regression import relevance_vectors
from torchda.polynomials.scattered import Refinement, basis_pursuit, kept_inside, least_interpolator
from torchda.randomness import normal, uniform
from torchda.solve.integrator import Interval

COLLOCATIONS = ("auto", "least_squares", "interpolation", "least_orthogonal", "compressive", "l1", "projection")
HIGHEST_LEVEL = 40


@dataclass(frozen=True)
class Evidence:
    """values ≈ design · coefficients for each measured state, with independent errors.

    `design` is (runs, 1, count, terms), and the others are (runs, columns, count, 1).
    """

    design: Tensor
    values: Tensor
    variance: Tensor
    used: Tensor
    separable: bool = False  # Whether each value measures one coefficient of its own.

    def whitened(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The design, and the misfits of coefficients (runs, columns, terms, particles), in units of the errors."""
        scale = self.variance.rsqrt().where(self.used & (self.variance > 0), 0.0)
        return self.design * scale, (self.values - self.design @ coefficients) * scale

    def conditioned(self, coefficients: Tensor, spread: Tensor, draws: Tensor) -> tuple[Tensor, Tensor]:
        """The optimal proposal, for particles that get Gaussian noise of `spread` (runs, columns, terms, 1).

        Gives each particle's draw from its own posterior, and its log-likelihood before that, in independent parts
        (runs, columns, parts, particles): one for each term if the evidence is separable, and otherwise one.
        """
        design, misfits = self.whitened(coefficients)
        design = design * spread.mT
        factor = cholesky(design.mT @ design + identity_like(design))
        shift = torch.cholesky_solve(design.mT @ misfits, factor)
        left = misfits - design @ shift
        if self.separable:
            cost = left.square() + shift.square()
        else:
            cost = left.square().sum(2, keepdim=True) + shift.square().sum(2, keepdim=True)
        return coefficients + spread * (shift + torch.linalg.solve_triangular(factor.mT, draws, upper=True)), -cost / 2


def collocated(direct: Evidence, method: str, points: Tensor, basis: Basis) -> Evidence:
    """The coefficients that the realisations give, as measurements of them. Their errors' correlations are dropped."""
    counts = direct.used.sum(2, keepdim=True)
    method = _suitable(method, counts, basis.terms)
    divisor = counts.clamp_min(1)
    mean_variance = (direct.variance * direct.used).sum(2, keepdim=True) / divisor
    if method == "compressive":
        fit = relevance_vectors(direct.design[:, 0], direct.values[..., 0].mT, direct.used[..., 0].mT)
        values = fit.weights.mT.unsqueeze(-1)
        variance = fit.covariance.diagonal(dim1=2, dim2=3).unsqueeze(-1) + mean_variance / divisor
    elif method == "l1":
        # The fit states no error. Where it recovers an expansion, that is of the order of one realisation's.
        values = _sparsest(direct)
        variance = mean_variance.expand_as(values)
    else:
        projector = _projector(direct, method, points, basis)
        values, variance = projector @ direct.values, projector.square() @ direct.variance
        if method == "least_orthogonal":
            # A term that the interpolant lacks is known no better than the mean of the realisations.
            variance = variance.maximum(mean_variance / divisor)
    identity = identity_like(direct.design).expand(len(values), 1, -1, -1)
    return Evidence(identity, values, variance, (counts > 0).expand_as(values), separable=True)


def _suitable(method: str, counts: Tensor, terms: int) -> str:
    """The method that `auto` stands for. One that cannot work with these numbers of realisations is refused."""
    fewest, most = int(counts.where(counts > 0, counts.max()).min()), int(counts.max())
    if method == "auto":
        return "compressive" if fewest < terms else "least_squares"
    needs = {"least_squares": "at least", "interpolation": "exactly", "least_orthogonal": "at most"}.get(method)
    too_few = needs in ("at least", "exactly") and 0 < fewest < terms
    too_many = needs in ("at most", "exactly") and most > terms
    if too_few or too_many:
        raise InputError(
            f"filter.collocation={method} needs {needs} {terms} realisations, one for each term, and a time has "
            f"{fewest if too_few else most}. Use filter.collocation=auto."
        )
    return method


def _sparsest(direct: Evidence) -> Tensor:
    """Each measured state's coefficients (runs, columns, terms, 1) of least ℓ1 norm."""
    designs, values = direct.design[:, 0].cpu().double().numpy(), direct.values[..., 0].cpu().double().numpy()
    used = direct.used[..., 0].cpu().numpy()
    found = np.zeros((*used.shape[:2], designs.shape[-1], 1))
    for run, column in np.argwhere(used.any(2)):
        present = used[run, column]
        found[run, column, :, 0] = basis_pursuit(designs[run, present], values[run, column, present])
    return direct.values.new_tensor(found)


def _projector(direct: Evidence, method: str, points: Tensor, basis: Basis) -> Tensor:
    """The matrices (runs, columns, terms, count) of the methods that are linear in the values."""
    if method == "least_orthogonal":
        return _interpolators(points, direct.used[..., 0].cpu().numpy(), basis)
    design = direct.design * direct.used
    if method == "projection":
        weights = [quadrature_weights(run, used, basis) for run, used in zip(points, direct.used, strict=True)]
        return design.mT * torch.stack(weights)[:, None, None]
    return least_squares(design.mT, identity_like(design)).mT


def _interpolators(points: Tensor, used: np.ndarray, basis: Basis) -> Tensor:
    """For points (runs, count, germs), of which each column has those that are `used` (runs, columns, count)."""
    found = np.zeros((*used.shape[:2], basis.terms, used.shape[2]))
    for run, own in enumerate(points.cpu().double().numpy()):
        for present in np.unique(used[run, used[run].any(1)], axis=0):
            matrix = np.zeros(found.shape[2:])
            matrix[:, present] = least_interpolator(own[present], basis)
            found[run, (used[run] == present).all(1)] = matrix
    return points.new_tensor(found)


def quadrature_weights(points: Tensor, used: Tensor, basis: Basis) -> Tensor:
    """The weights of points (count, germs) that are, in any order, a whole tensor or sparse grid."""
    present, measured = used.any(0)[:, 0].cpu().numpy(), used.any(1)[:, 0]
    found, whole = points.cpu().double().numpy()[present], bool((used[measured] == used.any(0)).all())
    for kind in GRIDS if whole else ():
        for level in range(basis.degree, HIGHEST_LEVEL):
            if grid_size(kind, basis.germs, level) > 8 * len(found):
                break
            nodes, weights = grid(kind, basis.families, level)
            distance, place = KDTree(nodes).query(found)
            if len(nodes) == len(found) == len(set(place)) and distance.max() < 1e-3:
                all_weights = np.zeros(len(points))
                all_weights[present] = weights[place]
                return points.new_tensor(all_weights)
    raise InputError(
        f"filter.collocation=projection needs every value measured on a tensor or sparse grid of level {basis.degree} "
        "or more, as da.collocation_points lists them. For other points, use filter.collocation=auto."
    )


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
