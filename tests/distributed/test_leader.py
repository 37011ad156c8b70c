"""The leader by itself, with a team that only pretends to send."""

from types import SimpleNamespace

import pytest
import shared_runs

import torchda as da
from torchda.distributed.crew import Crew
from torchda.filters import LETKF


@pytest.fixture
def crew():
    team = SimpleNamespace(rank=0, size=2, on_node=(0, 2), broadcast=lambda values: None, take_device=lambda kind: None)
    return Crew(team, lifeline=None)


@pytest.mark.parametrize(
    "sensors, message",
    [
        (shared_runs.CORRELATED, "needs independent noise"),
        ({"square": da.Sensor(lambda t, x, p: x.x[0] ** 2, 1.0)}, "Give it a position"),
    ],
)
def test_sensors_that_cannot_be_localised_are_refused_before_any_step(crew, sensors, message):
    with pytest.raises(da.InputError, match=message):
        shared_runs.run(crew, *shared_runs.case(shared_runs.ring, sensors, LETKF(10), rows=1))
    assert crew.in_step  # So the others can be dismissed, and do not each repeat the error.
