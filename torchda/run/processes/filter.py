"""The filter that the leader's step runs, and its view of an ensemble that lies on all the processes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchda.core.belief import Belief, Marginals
from torchda.core.context import Context
from torchda.core.filter import Analysis, Filter, Forecast, Prediction
from torchda.devices import sent
from torchda.errors import InputError
from torchda.filters.enkf import ETKF, LETKF, EnKF
from torchda.filters.ensemble import LinearFilter, require_room
from torchda.filters.failures import forecast_failures, sensor_failures
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import require_independent
from torchda.run.processes.crew import Crew
from torchda.run.processes.shard import Readings, Shard
from torchda.solve.integrator import Forecaster, Interval
from torchda.storage import CHECKPOINT, PathLike, Streamed

PIECE_VALUES = 2**18  # Members go to and from a checkpoint in pieces of this size, or singly.
SHARE = "inflation_share"  # As a field of `Ensemble`.


@dataclass(frozen=True)
class SpreadEnsemble(Belief):
    """Keeps its moments. All else it asks of the processes, which hold only the latest ensemble."""

    crew: Crew
    known_moments: tuple[Tensor, Tensor]

    @classmethod
    def latest(cls, crew: Crew) -> Self:
        return cls(crew, crew.call(Shard.moments))

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        return self.known_moments

    @property
    def rank_levels(self) -> int:
        return self.crew.shard.filter.members + 1

    def marginals(self, truth: Tensor | None = None) -> Marginals:
        return self.crew.call(Shard.marginals, truth)

    def samples(self, limit: int) -> Tensor:
        return self.samples_of(slice(None), limit)

    def samples_of(self, variables: slice, limit: int) -> Tensor:
        return self.crew.call(Shard.samples, range(self.crew.shard.model.size)[variables], limit)

    def of_runs(self, runs: Tensor) -> Self:
        self.crew.call(Shard.copy_runs, runs)
        return self.latest(self.crew)

    def bare(self) -> dict[str, Tensor]:
        return {}

    def tensors(self) -> dict[str, Tensor]:
        """All but the members, which are `streamed`."""
        if (share := self.crew.shard.ensemble.inflation_share) is None:
            return {}
        return {SHARE: self.crew.call(Shard.inflation_shares) if share.shape[1] > 1 else share}

    def restored(self, tensors: Mapping[str, Tensor]) -> Self:
        if SHARE in tensors:
            self.crew.call(Shard.set_inflation_share, tensors[SHARE])
        return self

    def streamed(self) -> Streamed:
        """The members (runs, members, variables), as a checkpoint of one process has them."""
        mean = self.moments[0]
        shape = len(mean), self.crew.shard.filter.members, mean.shape[1]
        return Streamed(shape, mean[:0].cpu().numpy().dtype, self._pieces(range(shape[0] * shape[1])))

    def read(self, path: PathLike, name: str) -> Self:
        """With the members of a checkpoint."""
        for number, piece in enumerate(CHECKPOINT.pieces(path, name, self._piece_rows)):
            self.crew.call(Shard.set_rows, number * self._piece_rows, sent(piece, self.moments[0]))
        return self.latest(self.crew)

    @property
    def _piece_rows(self) -> int:
        return max(1, PIECE_VALUES // self.crew.shard.model.size)

    def _pieces(self, rows: range) -> Iterator[Tensor]:
        for first in rows[:: self._piece_rows]:
            yield self.crew.call(Shard.rows, rows[first : first + self._piece_rows])


SHARED = (LETKF, ETKF, EnKF)
ALONE = "start a single process"

SpreadPrediction = Prediction[SpreadEnsemble, Readings]


@dataclass(frozen=True)
class Distributed(Filter[SpreadEnsemble, Readings]):
    """Gives the results of `filter`, with the members divided for forecasts and the variables for analyses."""

    filter: LinearFilter
    crew: Crew

    def __post_init__(self) -> None:
        processes = self.crew.team.size
        if type(self.filter) not in SHARED:
            raise InputError(
                f"This filter cannot be shared among {processes} processes. Use letkf, etkf or enkf, or {ALONE}."
            )
        if isinstance(self.filter, LETKF) and self.filter.hybrid:
            raise InputError(f"A hybrid cannot be shared among processes. Leave filter.hybrid out, or {ALONE}.")
        if self.filter.members < processes:
            raise InputError(
                f"{processes} processes need a member each, and there are {self.filter.members}. Raise filter.members, "
                "or start fewer processes."
            )

    @property
    def repeatable(self) -> bool:
        return False  # The processes hold only the latest ensemble.

    def check(self, context: Context) -> None:
        if context.model.simulator is not None:
            raise InputError(f"A Simulator spreads its members itself. Give it workers or an executor, and {ALONE}.")
        if context.grouped:
            raise InputError(f"Groups cannot be shared among processes. To fit them, {ALONE}.")
        for name, sensor in context.sensors.sensors.items():
            if sensor.law.period is not None or (sensor.law.varying and sensor.law.correlation is not None):
                raise InputError(
                    f"The noise of sensor '{name}' wraps around, or is both correlated and varying, and such noise "
                    f"cannot be shared among processes. Give it another law, or {ALONE}."
                )
        team = self.crew.team
        on_device = team.on_node[1] if context.device.type == "cpu" else 1
        require_room(self.filter.members, context, share=on_device / team.size)
        if isinstance(self.filter, LETKF) and not context.model.positions.isnan().all():
            # Each shard would refuse these too, but in the middle of a step, which ends the processes abruptly.
            require_independent(context.sensors)
            context.sensors.positions_in({})

    def start(self, context: Context) -> SpreadEnsemble:
        self.crew.open(context)
        self.crew.call(Shard.start, self.filter)
        return SpreadEnsemble.latest(self.crew)

    def forecast(self, belief: SpreadEnsemble, interval: Interval, context: Context) -> Forecast[SpreadEnsemble]:
        if interval.end == interval.start:
            return Forecast(belief)
        path, bad = self.crew.call(Shard.forecast, interval, context.rng)
        forecast = Forecast(SpreadEnsemble.latest(self.crew), path)
        return forecast if bad is None else forecast.including(forecast_failures(bad, None, context.plan))

    def predict(self, forecast: SpreadEnsemble, measurement: Measurement, context: Context) -> SpreadPrediction:
        readings, noise, bad = self.crew.call(Shard.predict, measurement, context.rng)
        readings = readings.moved(readings.values[:, :0].clone())  # The loop would keep them through the update.
        if bad is None:
            return Prediction(forecast, readings, noise)
        repaired = Prediction(SpreadEnsemble.latest(self.crew), readings, noise)
        return repaired.including(sensor_failures(bad, None, context.model.names))

    def update(
        self, forecast: SpreadEnsemble, prediction: SpreadPrediction, measurement: Measurement, context: Context
    ) -> Analysis[SpreadEnsemble]:
        diagnostics = self.crew.call(Shard.update, context.rng)
        return Analysis(SpreadEnsemble.latest(self.crew), diagnostics=diagnostics)

    def forecaster(self, context: Context) -> Forecaster:
        return self.crew.shard.propagate

    def report(self) -> dict[str, object]:
        """For the summary."""
        return {"count": self.crew.team.size, "bytes_sent": self.crew.call(Shard.traffic)}
