"""The filters that train a network at each update: `nn_enkf`, `nn_transport` and `nn_local`.

Each simulates a measurement from every member, fits the members' law given that measurement, and carries each member's
residual over to the real measurement. They differ in the samples, in the closed-form regression, and in what is fitted
to the rest.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Generator, Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble, per_member
from torchda.core.filter import Analysis, Forecast
from torchda.core.whitening import Whitened
from torchda.errors import InputError, StorageError, require_flag, require_integer, require_number
from torchda.filters.enkf import LETKF, EnKF
from torchda.filters.ensemble import EnsemblePrediction, ShiftingFilter
from torchda.filters.localisation import fix_radius, nearby, require_localisable
from torchda.filters.neural.network import Network, OwnNetwork, Perceptron
from torchda.filters.neural.regression import (
    KalmanRegression,
    LocalLinear,
    LocalQuadratic,
    NoRegression,
    Regression,
    SampleRegression,
    focus_pays,
)
from torchda.filters.neural.samples import CANDIDATES, FocusedSamples, Samples, Scale, proposed
from torchda.filters.neural.task import CholeskyHead, DiagonalHead, MeanHead, NeuralMap, Task, allowed_share
from torchda.filters.neural.training import Training
from torchda.limits import require_memory
from torchda.models.geometry import Lengths
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import Neighbourhoods
from torchda.randomness import beside, normal
from torchda.solve.integrator import Interval

if TYPE_CHECKING:
    from torchda.filters.neural.fitting import Fitter

# Bytes in training: for each weight, itself, its gradient, Adam's two moments and two copies; and for each activation.
PER_WEIGHT, PER_ACTIVATION = 24, 16


@dataclass(frozen=True, kw_only=True)
class NeuralEnsemble(Ensemble):
    network: Tensor | None = None  # The last update's weights (runs, weights), for a warm start.
    origin: Tensor | None = per_member(optional=True)  # The members before their forecast.


@dataclass(frozen=True)
class NeuralFilter(ShiftingFilter[NeuralEnsemble]):
    """Carries each member's residual from its own simulated measurement to the real one.

    Args:
        training: The network, and how it is fitted at each update.
    """

    members: int = 1024
    _: KW_ONLY
    training: Training = field(default_factory=Training)

    differentiable = False  # The network is trained on the members, and no gradient goes through that.

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.training, Training):
            raise InputError(f"training must be da.Training(...) or da.Training.paper(), not {self.training!r}.")

    @property
    def repeatable(self) -> bool:
        return not self.training.callbacks  # They would see an update twice.

    @property
    def uses_noise_law(self) -> bool:
        return True

    def check(self, context: Context) -> None:
        super().check(context)
        if self.training.warm_start and context.sensors.moving:
            raise InputError(
                "A warm start keeps what the network learnt of each column, and a moving sensor's columns lie "
                "elsewhere in each row. Set training.warm_start=false."
            )
        layers, columns, size = self.training.layers, len(context.sensors.columns), context.model.size
        weights = sum(a * b for a, b in zip([columns, *layers], [*layers, 2 * size], strict=True))
        need = PER_WEIGHT * weights + PER_ACTIVATION * self.training.batch_size * sum(layers) + self.scratch(context)
        advice = "Lower runs, or use letkf."
        require_memory(context.runs * need, f"Training {context.runs} network(s)", advice, context.device)
        self._fitter(context)  # Lightning loads before the run's clock starts.

    @torch.inference_mode(False)
    def _fitter(self, context: Context) -> "Fitter":
        return context.once(_new_fitter, self.training)

    def training_path(self, context: Context) -> tuple[str, str]:
        """How the training steps were taken, and why."""
        if not self.training.fused:
            return "torch", "training.fused is false"
        reason = "torch's fused optimiser takes the steps"
        if (replays := self._fitter(context).replays) is None:
            return "fused", reason
        if replays.steps.reason:
            return "fused", f"{reason}; they are no CUDA graph, because {replays.steps.reason}"
        return ("graph", f"{reason}, which are replayed as a CUDA graph") if len(replays.steps) else ("fused", reason)

    def _network(self, task: Task, context: Context) -> Network:
        if self.training.network is None:
            return Perceptron(task.inputs, task.head.outputs, self.training)
        own = OwnNetwork(self.training.network, task.inputs, task.head.outputs, context.rng)
        what, advice = f"Training {context.runs} network(s)", "Lower runs, or make training.network smaller."
        require_memory(context.runs * PER_WEIGHT * own.size, what, advice, context.device)
        return own

    def scratch(self, context: Context) -> float:
        """The bytes that one run's update needs besides its network and members."""
        return 8.0 * context.model.size * len(context.sensors.columns)

    def start(self, context: Context) -> NeuralEnsemble:
        return NeuralEnsemble(super().start(context).values)

    @abstractmethod
    def task(self, forecast: NeuralEnsemble, whitened: Whitened, context: Context) -> Task:
        """What the network is to learn from these members, on the update scale."""

    def training_rng(self, rng: Generator) -> Generator:
        """For all draws but the measurements that move the members, which come from `rng`."""
        return rng

    def regularised(self, residuals: Tensor, task: Task, context: Context) -> Tensor:
        """A last step on the standardised residuals (runs, members, variables)."""
        return residuals

    def mended(self, analysis: Tensor, simulated: Tensor, task: Task) -> Tensor:
        """A last step on the moved members (runs, members, variables), whose `simulated` measurements are given."""
        return analysis

    def corrected(self, task: Task) -> Tensor:
        """(variables,): one for those that take the network's correction, as far as it is borne out."""
        return torch.ones_like(task.samples.values[0, 0])

    def linear_analysis(self, transported: Callable[[Regression], Tensor], task: Task, context: Context) -> Tensor:
        """What the update is without its network. As in `enkf`, the simulated noise does not move the mean."""
        members = transported(task.linear)
        return members - members.mean(1, keepdim=True) + task.linear.predict(task.samples.whitened.measurement.values)

    @torch.inference_mode(False)  # Training needs ordinary tensors.
    @torch.no_grad()
    def update(
        self, forecast: NeuralEnsemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[NeuralEnsemble]:
        """q ← μ(z) + L(z) L(y)⁻¹ (q − μ(y)), where y is simulated from the member q, and z was measured.

        μ is the conditional mean and L a root of the conditional covariance. With a constant L this is q + μ(z) − μ(y).
        """
        whitened = Whitened.of(prediction.readings, measurement, prediction.noise)
        rng, context = context.rng, context.for_row(context.interval, self.training_rng(context.rng))
        task = self.task(forecast, whitened, context)
        form = self._network(task, context)
        untrained = form.initial_weights(context.runs, context.rng)
        weights = untrained if forecast.network is None else forecast.network
        if weights.shape != untrained.shape:
            raise StorageError(
                f"The warm start has {weights.shape[1]} weights, but training.network now makes {form.size}. Undo the "
                "edit, or start a new run with a new file."
            )
        network = self._fitter(context).fit(task, form, weights, time=measurement.time, runs=context.ids)
        task.samples.rng = rng  # The training is over.
        members, simulated = task.samples.everyone()

        def transported(conditional: NeuralMap | Regression) -> Tensor:
            residuals = conditional.residuals(members, simulated)  # L(y)⁻¹ (q − μ(y))
            # Twice, because a wild residual would take the others' variance when `regularised` standardises them.
            residuals = self.regularised(_within_reach(residuals, conditional, task), task, context)
            residuals = _within_reach(residuals, conditional, task)
            return conditional.members(residuals, measurement.values)  # μ(z) + L(z) · residuals

        analysis, diagnostics = self.mended(transported(network), simulated, task), dict(task.diagnostics)
        if task.held_out is not None:
            share = network.share().to(analysis) * analysis.sum((1, 2)).isfinite()
            shares = share[:, None, None] * self.corrected(task)
            analysis = _blended(self.linear_analysis(transported, task, context), analysis, shares)
            diagnostics |= {"fallback": share == 0, "network_share": share}

        ensemble = self.shifted(forecast, analysis, measurement, context)
        if self.training.warm_start:
            sound = network.weights.isfinite().all(1, keepdim=True)
            ensemble = ensemble.moved(ensemble.values, network=network.weights.where(sound, untrained))
        return Analysis(ensemble, diagnostics=diagnostics, curves=network.curves)


def _new_fitter(context: Context, training: Training) -> "Fitter":
    from torchda.filters.neural.fitting import Fitter

    return Fitter(training)


def _blended(linear: Tensor, neural: Tensor, share: Tensor) -> Tensor:
    """Members (runs, members, variables) part of the way between two analyses, with a spread as far between theirs."""
    neural = neural.where(share > 0, linear)
    members = linear.lerp(neural, share)
    mean, spread = members.mean(1, keepdim=True), members.std(1, keepdim=True)
    wanted = linear.std(1, keepdim=True).lerp(neural.std(1, keepdim=True), share)
    factor = (wanted / spread).where(spread > 0, 1.0).mean(2, keepdim=True)  # One for all keeps linear constraints.
    return mean + factor * (members - mean)


def _within_reach(residuals: Tensor, conditional: NeuralMap | Regression, task: Task) -> Tensor:
    """Shortens the residuals (runs, members, variables) that a fitted spread or wild noise would throw out of reach."""
    measurement = task.samples.whitened.measurement
    if not isinstance(task.head, DiagonalHead) and measurement.sensors.plain_noise:
        return residuals  # A conditional mean alone is the published method, and rescales nothing.
    centre = conditional.members(torch.zeros_like(residuals[:, :1]), measurement.values)
    share = allowed_share(conditional.members(residuals, measurement.values), centre, task.samples.values)
    if type(task.head) is not DiagonalHead:  # These keep linear constraints, if the residuals stay whole.
        share = share.amin(-1, keepdim=True)
    return residuals * share


@dataclass(frozen=True)
class NeuralEnKF(NeuralFilter):
    """Shifts each member by the difference of a network that was fitted to E[q | y]:  q + φ(z) − φ(y).

    Van Dijk, Hakvoort and Rosić, Bayesian updating for nonlinear dynamics problems using machine learning. By
    default φ is the Kalman filter's linear map plus a network for what that leaves over, as in Hoang, Krumscheid,
    Matthies and Tempone, Machine learning-based conditional mean filter (arXiv 2106.07908).
    """

    def training_rng(self, rng: Generator) -> Generator:
        return beside(rng)  # So the members get the draws of `enkf`, and differ from its by the network alone.

    def task(self, forecast: NeuralEnsemble, whitened: Whitened, context: Context) -> Task:
        values = context.model.to_update_scale(forecast.values)
        samples = Samples(values, whitened, self.training.held_out, context.rng)
        linear = KalmanRegression(samples)
        regression = linear if self.training.residual else NoRegression(samples)
        return Task(samples, regression, linear, MeanHead(context.model.size))


FULL_COVARIANCE_UP_TO = 12  # Variables. A Cholesky factor's entries grow with their square, and outrun the members.
MEMBERS_PER_DIMENSION = 4  # The fewest from which a covariance, or a regression, is estimated without collapsing.
LEAST_KEPT = 32  # Effective members that the focus leaves, however small the problem: a spread to within 13%.
LEAST_KEPT_OF_TWO = 50  # The same after a second pass, which affords more.
THINNED = 0.75  # A focus that leaves more than this share of the members is not worth a second pass.
KINSHIP = 9.0  # The second pass's members descend from few of the first, so about this many are worth one.
JITTER = 0.1  # The most of the residuals' variance that becomes noise: parts the copies, and keeps the shape.
BLURRED_BELOW = 96  # The effective size at which half of the training targets' variance is replaced by noise.
EXTRAPOLATION = 2.0  # A curved fit's variance grows about as this · distance⁴ / members beyond its data's centre.
WIDEST = 3.0  # Caps that widening, so that one outlier does not erase all that is known.
TOO_FEW = (
    "nn_transport has too few members for so many variables and measurements, so it trains no network, and its update "
    "is that of enkf. Raise filter.members, or use letkf, nn_local or nn_learned."
)


@dataclass(frozen=True)
class NeuralTransport(NeuralFilter):
    """Maps residuals from the simulated measurement's covariance to the real one's:  μ(z) + L(z) L(y)⁻¹ (q − μ(y)).

    Args:
        focus: The update learns from, and moves, members whose simulated measurements lie near the real one. This is
            the least share of the ensemble that stays in effect; 1 turns the focus off.
        second_pass: Where the focus leaves few members, forecasts as many members again, aimed at the measurement.
    """

    _: KW_ONLY
    focus: float = 0.15
    second_pass: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("filter.focus", self.focus, 0, 1, above=True)
        require_flag("filter.second_pass", self.second_pass)

    def forecast(self, belief: NeuralEnsemble, interval: Interval, context: Context) -> Forecast[NeuralEnsemble]:
        origin = belief.values if self.second_pass and interval.end > interval.start else None
        return super().forecast(belief.moved(belief.values, origin=origin), interval, context)

    def update(
        self, forecast: NeuralEnsemble, prediction: EnsemblePrediction, measurement: Measurement, context: Context
    ) -> Analysis[NeuralEnsemble]:
        """Members too few to span the variables or to fit the measurements bear nothing out, so it is `enkf`."""
        sensors = context.sensors
        few = 2 * self.members < context.model.size and self.members <= MEMBERS_PER_DIMENSION * len(sensors.columns)
        if not (few and self.training.held_out and sensors.plain_noise and measurement.censored is None):
            return super().update(forecast, prediction, measurement, context)
        mean, anomalies = self.centred(forecast, context)
        whitened = Whitened.of(prediction.readings, measurement, prediction.noise)
        linear = self.shifted(forecast, mean + EnKF().analyse(anomalies, whitened, context), measurement, context)
        ones = torch.ones_like(forecast.values[:, 0, 0])
        diagnostics = {"effective_size": self.members * ones, "fallback": ones.bool(), "network_share": 0 * ones}
        return Analysis(linear, diagnostics=diagnostics, warnings={TOO_FEW: ones.bool()})

    def scratch(self, context: Context) -> float:
        columns = len(context.sensors.columns)
        return 48.0 * (context.model.size + columns) * max(CANDIDATES, 8 * self.members, columns)

    def task(self, forecast: NeuralEnsemble, whitened: Whitened, context: Context) -> Task:
        values = context.model.to_update_scale(forecast.values)
        size = context.model.size
        keep = max(self.focus * self.members, LEAST_KEPT, MEMBERS_PER_DIMENSION * (size + len(context.sensors.columns)))
        samples = FocusedSamples(values, whitened, self.training.held_out, context.rng, keep)
        full = size <= FULL_COVARIANCE_UP_TO and MEMBERS_PER_DIMENSION * size <= self.members
        focused, kinship = focus_pays(samples, full) & (keep < self.members), values.new_ones(len(values))
        thinned = focused & (samples.effective_size < THINNED * self.members)
        if forecast.origin is not None and full and thinned.any():
            samples = self._with_second_pass(forecast, samples, thinned, max(keep, LEAST_KEPT_OF_TWO), context)
            kinship = kinship.masked_fill(thinned, KINSHIP)
        samples.unfocus(~focused)
        linear = SampleRegression(samples, jointly=full)
        head = CholeskyHead(size, values.device) if full else DiagonalHead(size)
        effective = samples.effective_size
        blur = 1 / (1 + (effective / kinship / BLURRED_BELOW).square())
        return Task(samples, linear, linear, head, blur=blur, diagnostics={"effective_size": effective})

    def _with_second_pass(
        self, forecast: NeuralEnsemble, first: FocusedSamples, wanted: Tensor, keep: float, context: Context
    ) -> FocusedSamples:
        """Draws the last analysis again, near the members that came close to the measurement, and forecasts those too.

        The runs (a mask) for which that is not `wanted`, or fails, give the new members no weight.
        """
        assert forecast.origin is not None
        model, measurement = context.model, first.whitened.measurement
        fresh = proposed(model.to_update_scale(forecast.origin), first.weights.sum(-1), context.rng)
        starts, (old, new) = model.scale.samples(fresh.values), fresh.weights.chunk(2, 1)
        second = super().forecast(NeuralEnsemble(starts, new / new.sum(1, keepdim=True)), context.interval, context)
        sound = self.predict(second.belief, measurement, context).belief  # A member that failed has lost its weight.
        assert sound.weights is not None
        used = (wanted & sound.values.sum((1, 2)).isfinite())[:, None]
        weights = torch.cat([old.where(used, 1.0), new * (used & (sound.weights > 0))], 1)
        values = torch.cat([forecast.values, sound.values.where(used[..., None], forecast.values)], 1)
        both = self.predict(NeuralEnsemble(values), measurement, context)
        whitened = Whitened.of(both.readings, measurement, both.noise)
        return FocusedSamples(
            model.to_update_scale(values), whitened, self.training.held_out, context.rng, keep, weights
        )

    def regularised(self, residuals: Tensor, task: Task, context: Context) -> Tensor:
        """Parts the copies that the focus made of a member, and restores the moments that drawing them disturbed.

        A fit to few members is unsure of a measurement at their edge, so the spread widens there. Without that, about
        one Lorenz-63 run in a hundred settles on wrong parameters.
        """
        assert isinstance(task.samples, FocusedSamples)
        effective = task.samples.effective_size.to(residuals)[:, None, None]
        share = JITTER * (1 - effective / self.members).clamp_min(0)
        mixed = (1 - share).sqrt() * residuals + share.sqrt() * normal(residuals.shape, residuals, context.rng)
        mean = mixed.mean(1, keepdim=True)
        standard = Scale(mean, mixed - mean, jointly=isinstance(task.head, CholeskyHead)).remove(mixed - mean)
        distance = task.real.to(residuals).square().mean(-1, keepdim=True)
        return standard * (1 + EXTRAPOLATION * distance.square() / effective).sqrt().clamp_max(WIDEST)


# With fewer, the linear analysis takes the narrower default radius of `letkf`, and alone moves the parameters.
FEW_MEMBERS = 128


@dataclass(frozen=True)
class LocalNeuralTransport(NeuralFilter):
    """One network, shared by all sites, gives each variable's conditional mean and spread from nearby measurements.

    It starts from a local linear and a local quadratic regression, and learns what they leave over.

    Args:
        radius: Localises the linear map, as in `LETKF`.
        neighbours: How many of the nearest measurements feed the quadratic and the network.
    """

    members: int = 400
    _: KW_ONLY
    radius: Lengths = 6.0
    neighbours: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        fix_radius(self)
        require_integer("filter.neighbours", self.neighbours, 1)

    def start(self, context: Context) -> NeuralEnsemble:
        require_localisable(context, self.radius)
        return super().start(context)

    def scratch(self, context: Context) -> float:
        return 24.0 * context.model.size * (self.members * (self.neighbours + 2) + sum(self.training.layers))

    def task(self, forecast: NeuralEnsemble, whitened: Whitened, context: Context) -> Task:
        values = context.model.to_update_scale(forecast.values)
        samples = Samples(values, whitened, self.training.held_out, context.rng)
        near = nearby(whitened.measurement, self.radius, context) or Neighbourhoods.everywhere(context.sensors, values)
        if context.sensors.moving:  # The network has the same inputs in every row, however few are in reach.
            near = near.widened(self.neighbours)
        linear = LocalLinear(samples, near)
        return Task(samples, LocalQuadratic(samples, linear, self.neighbours), linear, DiagonalHead(1))

    def corrected(self, task: Task) -> Tensor:
        """The sites bear the network out, and say nothing for a variable without a place, whose errors add up."""
        assert isinstance(task.linear, LocalLinear)
        return super().corrected(task).index_fill(0, task.linear.near.unlocated, self.members >= FEW_MEMBERS)

    def linear_analysis(self, transported: Callable[[Regression], Tensor], task: Task, context: Context) -> Tensor:
        """That of `letkf`, which unlike simulated measurements adds no noise to a small ensemble."""
        too_wide = self.members < FEW_MEMBERS and self.radius == type(self).radius
        values, letkf = task.samples.values, LETKF(self.members, radius=LETKF.radius if too_wide else self.radius)
        mean = values.mean(1, keepdim=True)
        return mean + letkf.analyse(values - mean, task.samples.whitened, context)

    def mended(self, analysis: Tensor, simulated: Tensor, task: Task) -> Tensor:
        assert isinstance(task.regression, LocalQuadratic)
        return task.regression.mended(analysis, simulated, task.samples.whitened.measurement.values)
