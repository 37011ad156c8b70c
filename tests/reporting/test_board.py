"""When TensorBoard is written to."""

from unittest import mock

import numpy as np
import pytest
from problems import RK4, oscillator, sensors

import torchda as da
from torchda.io import tensorboard


@pytest.mark.parametrize("fused", [False, "auto"])
def test_the_board_writes_the_same_rows_from_single_steps_and_from_stretches(fused, tmp_path, monkeypatch):
    monkeypatch.setattr("torchda.filters.compiled.backend.FEWEST_ROWS", 1)
    monkeypatch.setattr(tensorboard, "SCALAR_ROWS", 8)
    monkeypatch.setattr(tensorboard, "HISTOGRAM_ROWS", 5)
    monkeypatch.setattr(tensorboard, "TRAINING_ROWS", 12)
    twin = da.simulate(oscillator(), sensors(), np.arange(1, 24) / 10, integrator=RK4)
    with mock.patch.object(tensorboard.Board, "write", autospec=True) as write:
        steps = da.Integrator("rk4", 0.1, fused=fused)
        result = da.assimilate(oscillator(), twin, da.filters.EnKF(members=10), integrator=steps, tensorboard=tmp_path)
    assert result.summary()["cycle"]["path"] == ("compiled" if fused else "torch")
    written = {call.args[2] for call in write.call_args_list} - {23}  # The scores'.
    assert written == {1, 4, 6, 7, 10, 11, 13, 16, 19, 21, 22}
