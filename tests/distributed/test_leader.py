"""The leader by itself, with a team that only pretends to send."""

from types import SimpleNamespace

import pytest
import shared_runs

import torchda as da
from torchda.errors import TooLarge, TorchdaError
from torchda.filters import LETKF
from torchda.run.processes.crew import Crew
from torchda.run.processes.seal import Seal


@pytest.fixture
def crew(monkeypatch):
    monkeypatch.setenv("TORCHDA_KEY", "of the tests")
    team = SimpleNamespace(rank=0, size=2, on_node=(0, 2), broadcast=lambda values: None, take_device=lambda kind: None)
    team.seal = Seal(0, lambda own: [own])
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


def test_an_order_after_a_failed_step_is_refused_with_that_steps_cause(crew):
    """A study gives one when it tries again with fewer runs at once."""

    def search(shard):
        raise TooLarge("The neighbours would not fit. Lower filter.radius.")

    with pytest.raises(TooLarge):
        crew.call(search)
    with pytest.raises(TorchdaError, match="Lower filter.radius") as refusal:
        crew.call(search)
    assert not isinstance(refusal.value, TooLarge)  # The study would try once more.
    assert not crew.in_step
