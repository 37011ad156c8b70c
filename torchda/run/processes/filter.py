"""The filter that the leader's time loop runs."""

from dataclasses import dataclass

from torchda.core.context import Context
from torchda.core.filter import Analysis, Filter, Forecast, Prediction
from torchda.errors import InputError
from torchda.filters.enkf import ETKF, LETKF, EnKF
from torchda.filters.ensemble import LinearFilter, forecast_failures, require_room, sensor_failures
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import require_independent
from torchda.run.processes.belief import SpreadEnsemble
from torchda.run.processes.crew import Crew
from torchda.run.processes.shard import Readings, Shard
from torchda.solve.integrator import Forecaster, Interval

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
