"""Twin experiments that a filter is trained and validated on. They only ever run the model forward."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any, cast

import torch
from torch import Tensor

from torchda.core.ensemble import Ensemble, stand_ins
from torchda.core.filter import Analysis
from torchda.core.handover import Handover
from torchda.core.rows import Row
from torchda.core.step import State, step
from torchda.devices import sent
from torchda.errors import TorchdaError
from torchda.filters.ensemble import EnsembleFilter, prior_members
from torchda.infer.training.scene import Scene
from torchda.models.priors import Climate
from torchda.models.samples import Samples
from torchda.observations.measurement import Measurement
from torchda.observations.sensors import SensorSet
from torchda.randomness import Stream, generator, uniform

NUDGE = 0.2  # At most so far, a truth that is one of a few snapshots is moved towards another.
OUTAGES, WORST_OUTAGE = 1 / 8, 0.6  # The share of runs that lose many stations, and the greatest share that they lose.


class AllLost(TorchdaError):
    """No run of an episode is left."""


@dataclass(frozen=True)
class Outcome:
    """One row's analysis, and the truths (runs, 1, variables) at the last row and at this one, on the update scale."""

    analysis: Analysis[Any]
    truths: tuple[Tensor, Tensor]
    innovation: Tensor  # (runs, columns), standardised; NaN where nothing was measured
    lost: Tensor  # (runs,): those that blew up in this cycle, and are now copies of another
    begins: bool  # Whether it is a group's first.


class Episode:
    """A batch of runs from the prior. Its number alone decides its truths and measurements, whatever the filter.

    With `outages` a few runs lose many of their stations, which teaches a network what its spread must then be.
    """

    state: State
    truth: Tensor  # (runs, 1, variables)

    def __init__(self, filter: EnsembleFilter[Any], scene: Scene, number: int, outages: bool = False) -> None:
        # No run's seed is as long as these, so no run shares a draw with training.
        self.seed, device = generator(scene.seed, Stream.TRAINING, number).initial_seed(), scene.context.device
        self.filter, self.scene, self.rng = filter, scene, generator(self.seed, Stream.TRUTH, device=device)
        self.rows, self.context, self._ahead = 0, scene.context, self._rows(number)
        # Most runs miss little and some miss much, with the given mean. A third of it goes as whole rows, a third as
        # single values, and a third as sensors that stay silent.
        missing, runs, like = scene.timetable.missing, scene.context.runs, scene.context.empty()
        self._missing = uniform((runs, 1, 1), like, self.rng) ** (1 / missing - 1 if missing else math.inf) / 3
        self._working = uniform((runs, 1, len(scene.context.sensors.columns)), like, self.rng) >= self._missing
        if outages and missing:
            stations = sent(_stations(scene.context.sensors), like)
            lost = WORST_OUTAGE * (1 - uniform((runs, 1, 1), like, self.rng) / OUTAGES)
            self._working &= uniform((runs, 1, len(stations)), like, self.rng)[..., stations] >= lost

    @property
    def belief(self) -> Ensemble:
        return cast(Ensemble, self.state.belief)

    @torch.no_grad()
    def advance(self) -> Outcome:
        row, begins = next(self._ahead)
        before, lost = self.truth, self._move_truth(row)
        if row.measurement is not None:
            row = row._replace(measurement=self._measured(row.measurement))
        self.state, info = step(self.filter, self.context, self.state, row)
        for runs in info.lost.values():
            self._replace(runs)
            lost = lost | runs
        earlier, truth = map(self.context.model.to_update_scale, (before, self.truth))
        nothing = torch.full_like(self._working[:, 0], math.nan, dtype=truth.dtype)
        innovation = nothing if info.innovation is None else info.innovation
        return Outcome(info.analysis, (earlier, truth), innovation, lost, begins)

    @torch.no_grad()
    def advance_truth(self) -> Tensor:
        """Only the truth, which it gives on the update scale."""
        self._move_truth(next(self._ahead)[0])
        return self.context.model.to_update_scale(self.truth)

    def _rows(self, number: int) -> Iterator[tuple[Row, bool]]:
        """Without end: after its last group it begins anew."""
        rng = generator(self.seed, Stream.FILTER, device=self.rng.device)
        for turn, (group, (context, rows)) in enumerate(cycle(enumerate(self.scene.groups(number, self.seed)))):
            handover = None
            if group:  # Truth and members keep their shared parameters.
                together = torch.cat([self.truth, self.belief.values], 1)
                handover = Handover(context.model, group, Ensemble(together))
            self.context = replace(context, seed=self.seed + turn, rng=rng, handover=handover)
            self._begin()
            rng = self.context.rng
            for index in range(len(rows)):
                yield rows.row(index, self.context), not index

    def _begin(self) -> None:
        context = self.context
        self.truth, members = prior_members(1 + self.filter.members, context).tensor_split([1], 1)
        # Otherwise the network could learn the few trajectories that start from those by heart.
        for variable in context.model.variables.values() if context.handover is None else ():
            if isinstance(variable.prior, Climate | Samples):
                weights = NUDGE * uniform(
                    (context.runs, 1, 1), members, generator(context.seed, Stream.PRIOR, device=self.rng.device)
                )
                self.truth[..., variable.place].lerp_(members[:, :1, variable.place], weights)
        belief = self.filter.start(replace(context, handover=None))
        self.state = State(belief.moved(members.contiguous()), context.rng)

    def _move_truth(self, row: Row) -> Tensor:
        """Gives the runs that were lost."""
        self.time, self.rows = row.interval.end, self.rows + 1
        if row.interval.end > row.interval.start:
            self.truth = self.filter.propagator(self.context)(self.truth, row.interval, self.rng)[0]
        lost = ~self.truth.square().sum((1, 2)).isfinite()
        self._replace(lost)
        return lost

    def _measured(self, planned: Measurement) -> Measurement:
        """The planned row, with the truth's values."""
        sensors = planned.sensors
        readings = sensors.to_noise_scale(sensors.measure(self.truth, planned.time, planned.inputs, planned.stencils))
        whole = replace(planned, values=readings, complete=True, censored=None)
        values = whole.simulate(readings, self.rng, whole.noise_arguments(self.truth))
        draws = uniform((len(values), 1, 1 + values.shape[-1]), values, self.rng) >= self._missing
        used = planned.used & self._working & draws[..., :1] & draws[..., 1:] & values.isfinite()
        return replace(whole, values=values.where(used, 0.0), used=used, complete=False)

    def _replace(self, lost: Tensor) -> None:
        """A run whose truth or members are not finite becomes a copy of a sound one."""
        if lost.all():
            raise AllLost(
                f"Every simulated run blew up by time {self.time:g}. Narrow the priors, add bounds, shorten "
                "integrator.step, or train on fewer cycles."
            )
        if lost.any():
            source = stand_ins(~lost)
            self.state, self.truth = self.state._replace(belief=self.belief.of_runs(source)), self.truth[source]


def _stations(sensors: SensorSet) -> Tensor:
    """A number for each column, which those at one place share."""
    places, columns = torch.from_numpy(sensors.known_positions()), torch.arange(len(sensors.columns), device="cpu")
    alone = columns.where(places.isnan().any(1), -1).unsqueeze(1)
    return torch.cat([places.nan_to_num(), alone], 1).unique(dim=0, return_inverse=True)[1]
