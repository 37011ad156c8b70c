"""What the local filters share: a radius, and a covariance that is partly static (Hamill and Snyder, 2000).

The hybrid covariance is B = (1 − w) ρ ∘ P + w S, with the members' covariance P, the taper ρ and the static S. The
Kalman update with it is solved among the measurements, so that its cost is linear in the grid.
"""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from torchda.algebra import (
    SymmetricRoot,
    cholesky,
    identity_like,
    inverse_of,
    padded,
    solve,
    solve_by_root,
    square_root,
)
from torchda.core.context import Context
from torchda.core.ensemble import Ensemble
from torchda.core.filter import Analysis, Forecast, where_measured
from torchda.core.whitening import Whitened
from torchda.devices import sent
from torchda.errors import require_number
from torchda.filters.ensemble import EnsemblePrediction, ShiftingFilter, predicted
from torchda.filters.inflation import ADAPTIVE
from torchda.filters.localisation import fix_radius, require_localisable
from torchda.filters.static import Part, Seen, Static, digest_of, slopes_at, with_variance
from torchda.models.geometry import Lengths
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import BATCH_VALUES, Places, Taper, divided
from torchda.solve.interval import Interval

ALL_AT_ONCE, NEAREST = 2048, 512  # Columns. Of more than the first, each tile of sites takes the nearest.
LEARNING_RATE, WIDEST_SCALE = 0.3, 1e6


@dataclass(frozen=True, kw_only=True)
class HybridEnsemble(Ensemble):
    static_scale: Tensor  # (runs, parts): the factor on each static covariance.
    blended: Tensor | None = None  # Set from an update until time passes: the members then hold the static part too.


@dataclass(frozen=True)
class LocalFilter(ShiftingFilter):
    """A filter that corrects each variable by the measurements near it.

    Args:
        radius: The distance at which the Gaspari-Cohn taper is exp(−1/2). A list, or a dictionary by name, has one for
            each direction, as in `{"horizontal": 500, "depth": 100}` on a sphere.
        hybrid: The weight of a static covariance beside the members'. At 1 the update is static interpolation. By
            default it is 0.5 with `static`, and otherwise 0.
        static: That covariance: a `da.Covariance` by each field's name. By default it has a part as long as the
            radius, and the field's correlated process noise or else a part a third as long.
        static_scale: Multiplies it. "adaptive" starts at 1 and follows the innovations. That is the default for
            samples and without `static`, and otherwise the default is 1.
    """

    # A nonlinear update takes no covariance. It gets members that have the hybrid one, and is blended with Kalman's.
    blends_covariances: ClassVar[bool] = True

    members: int = 40
    _: KW_ONLY
    radius: Lengths = 4.0
    hybrid: float = None  # type: ignore[assignment]
    static: Any = field(default=None, repr=False, compare=False, metadata={"recorded": False})
    static_scale: float | Literal["adaptive"] | None = None
    static_digest: str = field(init=False, repr=False, default="")

    def __post_init__(self) -> None:
        super().__post_init__()
        fix_radius(self)
        if self.hybrid is None:
            object.__setattr__(self, "hybrid", 0.0 if self.static is None else 0.5)
        require_number("filter.hybrid, the weight of the static covariance,", self.hybrid, 0, 1)
        if self.static_scale not in (None, ADAPTIVE):
            require_number(f"filter.static_scale, unless it is '{ADAPTIVE}',", self.static_scale, 0, above=True)
        object.__setattr__(self, "static_digest", "" if self.static is None else digest_of(self.static))

    @cached_property
    def _static(self) -> Static:
        return Static(self.static, self.radius, self.members)

    def start(self, context: Context) -> Ensemble:
        require_localisable(context, self.radius)
        prior = super().start(context)
        if not self.hybrid:
            return prior
        first = 1.0 if self.static_scale is None or isinstance(self.static_scale, str) else self.static_scale
        shape = len(prior.values), len(context.once(self._static.parts))
        return HybridEnsemble(prior.values, static_scale=prior.values.new_full(shape, first))

    def forecast(self, belief: Ensemble, interval: Interval, context: Context) -> Forecast[Ensemble]:
        if isinstance(belief, HybridEnsemble) and interval.end > interval.start:
            belief = replace(belief, blended=None)
        return super().forecast(belief, interval, context)

    def predict(self, forecast: Ensemble, measurement: Measurement, context: Context) -> EnsemblePrediction:
        """The gate, the predicted intervals and the likelihood all see the hybrid spread."""
        own = super().predict(forecast, measurement, context)
        if not _lacks_static(forecast):
            return own
        mixed = self._blend(own.belief, context).predicted(measurement)
        return replace(own, readings=mixed.readings, noise=mixed.noise)

    def assimilate(self, prediction: EnsemblePrediction, measurement: Measurement, context: Context) -> Analysis:
        forecast, doses = prediction.belief, context.interval.pending and context.plan.estimated_delays
        if not _lacks_static(forecast) or self.widening_part or doses:
            return super().assimilate(prediction, measurement, context)
        blend = self._blend(forecast, context)
        values, steps = blend.analysis(measurement, Taper(context.model.geometry, self.radius))
        analysis = Analysis(self.shifted(forecast, values, measurement, context))
        if not self.blends_covariances:
            own = super().assimilate(blend.predicted(measurement), measurement, context)
            values = blend.of_analyses(own.belief.values, analysis.belief.values, self.hybrid)
            analysis = replace(own, belief=forecast.moved(where_measured(measurement, values, forecast.values)))
        learning = [self.static_scale == ADAPTIVE or not (self.static_scale or own.stated) for own in blend.parts]
        scale = blend.scale * (steps * sent(torch.tensor(learning, device="cpu"), steps)).exp()
        scale = scale.clamp(1 / WIDEST_SCALE, WIDEST_SCALE) if any(learning) else blend.scale
        belief = analysis.belief.moved(analysis.belief.values, static_scale=scale, blended=scale.new_ones(len(scale)))
        diagnostics = {**analysis.diagnostics, "static_scale": blend.scale.log().mean(1).exp()}
        return replace(analysis, belief=belief, diagnostics=diagnostics)

    def _blend(self, forecast: Ensemble, context: Context) -> "Blend":
        assert isinstance(forecast, HybridEnsemble)
        parts = context.once(self._static.parts)
        return Blend(*self.centred(forecast, context), parts, self.hybrid, forecast.static_scale, context)


def _lacks_static(belief: Ensemble) -> bool:
    return isinstance(belief, HybridEnsemble) and belief.blended is None


class Blend:
    """A forecast with the hybrid covariance, on the update scale. A variable without a static part keeps its own.

    Attributes:
        own: The members' anomalies, times the root of their weight.
        mixed: Those plus static draws, scaled so that each variable has exactly the hybrid `variance`.
    """

    def __init__(
        self, mean: Tensor, anomalies: Tensor, parts: Sequence[Part], weight: float, scale: Tensor, context: Context
    ) -> None:
        """`scale` (runs, parts) multiplies the static covariances."""
        self.mean, self.parts, self.scale, self.context = mean, parts, scale, context
        self.sizes = (weight * scale).sqrt().split(1, 1)
        self.spread = torch.zeros(context.model.size, dtype=torch.float64, device="cpu")
        draws, variance = torch.zeros_like(anomalies), torch.zeros_like(mean)
        for part, size in zip(parts, self.sizes, strict=True):
            places, own = part.correlated.places, size.unsqueeze(1) * part.draws(anomalies, context.rng)
            self.spread[places] = self.spread[places].hypot(part.correlated.std.detach())
            draws = draws.index_add(2, sent(places, draws), own)
            variance = variance.index_add(2, sent(places, draws), own.var(1, keepdim=True))
        self.own = torch.where(sent(self.spread > 0, mean), (1 - weight) ** 0.5 * anomalies, anomalies)
        self.variance = self.own.var(1, keepdim=True) + variance
        self.mixed = with_variance(self.own + draws, self.variance)

    def predicted(self, measurement: Measurement) -> EnsemblePrediction:
        return predicted(Ensemble(self.context.model.scale.samples(self.mean + self.mixed)), measurement, self.context)

    def of_analyses(self, own: Tensor, static: Tensor, weight: float) -> Tensor:
        """Members whose means and variances lie between those of two analyses."""
        scale = self.context.model.scale
        first, second = scale.apply(own), scale.apply(static)
        mean = first.mean(1, keepdim=True).lerp(second.mean(1, keepdim=True), weight)
        variance = first.var(1, keepdim=True).lerp(second.var(1, keepdim=True), weight)
        anomalies = with_variance(first.lerp(second, weight), variance)
        return scale.members(mean + anomalies)

    def analysis(self, measurement: Measurement, taper: Taper) -> tuple[Tensor, Tensor]:
        """The members, and the step (runs, parts) that the row calls for in the logarithm of each `scale`.

        Each site gets the Kalman mean and variance. The anomalies take Whitaker and Hamill's reduced gain.
        """
        model, mixed = self.context.model, self.predicted(measurement)
        whitened = Whitened.of(mixed.readings, measurement, mixed.noise)
        readings = measurement.predict(model.scale.samples(self.mean + self.own))
        root = (self.own.shape[1] - 1) ** 0.5
        own_readings = whitened(readings - readings.mean(1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0).double() / root
        given, own = torch.cat([whitened.innovation, whitened.anomalies], 1).double().mT, self.own.double() / root
        slopes = slopes_at(self.mean, self.spread, measurement, model)
        slopes = slopes._replace(values=(slopes.values * whitened.scale[:, 0, sent(slopes.columns, own)]).double())
        count = len(measurement.sensors.columns)
        parts = [
            Seen.of(part, model, size.double(), slopes, count)
            for part, size in zip(self.parts, self.sizes, strict=True)
        ]
        places = _places(measurement)
        shifts, explained = own.new_zeros(len(own), given.shape[2], model.size), torch.zeros_like(own[:, :1])
        evidence, unlocated = own.new_zeros(2, *self.scale.shape), sent(places.unlocated, own)

        for sites, near in _tiles(places, taper):
            columns, points = torch.cat([places.placed[near], places.everywhere]), places.points[near]
            unplaced, seen = len(places.everywhere), [part.by(columns) for part in parts]
            members, right = own_readings[..., sent(columns, own)].mT, given[:, sent(columns, own)]
            among = torch.block_diag(taper.between(points, points), points.new_ones(unplaced, unplaced))
            static = [part.with_columns() for part in seen]
            total = sum(static, members @ members.mT * sent(among, own))
            total = total + identity_like(total)
            factor = cholesky(total)
            weights = solve_by_root(factor, right[..., :1])
            evidence = evidence + torch.stack([_evidence(factor, weights, part) for part in static], 2)
            weights = torch.cat([weights, -solve(total + SymmetricRoot.apply(total), right[..., 1:])], 2).mT
            reached = points.new_zeros(len(points))
            for chunk in sites.split(1 + BATCH_VALUES // (len(own) * len(columns))):
                variables, between = places.located[chunk], taper.between(points, places.sites[chunk])
                cross = members @ own[..., sent(variables, own)] * sent(padded(between, len(columns)), own)
                cross = sum((part.with_variables(variables) for part in seen), cross)
                standard = torch.linalg.solve_triangular(factor, cross, upper=False)
                shifts[..., sent(variables, own)] = weights @ cross
                explained[..., sent(variables, own)] = standard.square().sum(1, keepdim=True)
                reached += between.sum(1)
            # What has no position gets the mean over the sites, as in the LETKF.
            shares = torch.cat([reached, reached.new_full((unplaced,), len(sites))]) / len(places.sites)
            shifts[..., unlocated] += weights @ (members * sent(shares, own).unsqueeze(1)) @ own[..., unlocated]

        anomalies = self.mixed + shifts[:, 1:].to(self.mean)
        scaled = with_variance(anomalies, (self.variance - explained).clamp_min(0).to(self.mean))
        scaled[..., unlocated] = anomalies[..., unlocated]
        slope, information = evidence.to(self.mean)
        steps = LEARNING_RATE * slope * inverse_of(information + square_root(information))
        return self.mean + shifts[:, :1].to(self.mean) + scaled, steps.clamp(-1, 1)


def _evidence(factor: Tensor, weights: Tensor, static: Tensor) -> Tensor:
    """The log likelihood's slope and information (2, runs), in the logarithm of a factor on the `static` covariance."""
    share = solve_by_root(factor, static)
    slope = (weights.mT @ static @ weights)[:, 0, 0] - share.diagonal(dim1=1, dim2=2).sum(1)
    return torch.stack([slope, (share * share.mT).sum((1, 2)).clamp_min(0)]) / 2


def _places(measurement: Measurement) -> Places:
    """In a model without positions, everything lies at one point."""
    sensors = measurement.sensors
    if not sensors.model.positions.isnan().all():
        return Places.of(sensors, row=measurement.positions)
    variables, columns = (torch.arange(count, device="cpu") for count in (sensors.model.size, len(sensors.columns)))
    sites, points = (sensors.model.positions.new_zeros(len(own), 1) for own in (variables, columns))
    return Places(variables, sites, variables[:0], columns, points, columns[:0])


def _tiles(places: Places, taper: Taper) -> Iterator[tuple[Tensor, Tensor]]:
    """Sites, and the points that they are analysed with, which reach at least twice as far from their centre."""
    if len(places.points) <= ALL_AT_ONCE:
        if len(places.points) + len(places.everywhere):
            yield torch.arange(len(places.sites), device="cpu"), torch.arange(len(places.points), device="cpu")
        return
    tree = taper.geometry.tree(taper.stretched(places.points).numpy())

    def small(count: int, centre: np.ndarray, width: float) -> bool:
        return bool(tree.query(centre, [NEAREST])[0][0] >= 2 * width)

    for sites, centre, _ in divided(taper.geometry.searchable(taper.stretched(places.sites).numpy()), small):
        yield sites, torch.from_numpy(tree.query(centre, NEAREST)[1])
