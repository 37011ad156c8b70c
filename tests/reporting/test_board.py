"""When TensorBoard is written to."""

from unittest import mock

import numpy as np
from problems import RK4, oscillator, sensors

import torchda as da
from torchda.io import tensorboard


def test_the_board_knows_its_next_row(tmp_path, monkeypatch):
    monkeypatch.setattr(tensorboard, "SCALAR_ROWS", 8)
    monkeypatch.setattr(tensorboard, "HISTOGRAM_ROWS", 5)
    monkeypatch.setattr(tensorboard, "TRAINING_ROWS", 12)
    twin = da.simulate(oscillator(), sensors(), np.arange(1, 24) / 10, integrator=RK4)
    with mock.patch.object(tensorboard.Board, "write", autospec=True) as write:
        da.assimilate(oscillator(), twin, da.filters.EnKF(members=10), integrator=RK4, tensorboard=tmp_path)
    board, written = write.call_args.args[0], {call.args[2] for call in write.call_args_list} - {23}  # The scores'.
    assert written == {1, 4, 6, 7, 10, 11, 13, 16, 19, 21, 22}
    assert all(board.next_due(row) == min(later for later in written if later > row) for row in range(22))
