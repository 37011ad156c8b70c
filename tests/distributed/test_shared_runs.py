"""Three processes against one, all on the loopback interface."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import shared_runs
import torch
import xarray as xr

from torchda.cli.launch import free_port
from torchda.randomness import seeded
from torchda.solve.portion import EVERY_MEMBER

TOLERANCES = {"float32": 1e-3, "adaptive steps": 1e-5}
ONLY_PLOTTED = {"kicks between adaptive steps": ["trajectory_std"]}


def assert_same(found, expected, tolerance=1e-9, without=()):
    """Only a single process predicts the empty cells."""
    compared = [own.drop_vars(without) for own in (found[0], expected[0])]
    for own in compared:
        own.update({name: own[name].where(own.measured.notnull()) for name in own if name.startswith("predicted_")})
    xr.testing.assert_allclose(*compared, rtol=tolerance, atol=tolerance)
    for key in ("filter", "failures", "failed_runs"):
        assert found[1][key] == expected[1][key]
    assert len(found[1]["warnings"]) == len(expected[1]["warnings"])


@pytest.mark.slow
def test_three_processes_give_the_numbers_of_one_and_resume_its_checkpoints(tmp_path, request):
    """All cases share one start, which takes longer than they do."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "WORLD_SIZE": "3", "TORCHDA_KEY": "tests"}
    shared["PYTHONPATH"] = str(request.config.rootpath)
    command = [sys.executable, shared_runs.__file__, tmp_path]
    processes = [subprocess.Popen(command, env=os.environ | shared | {"RANK": rank}) for rank in "012"]
    try:
        assert [process.wait(600) for process in processes] == [0, 0, 0]
    finally:
        for process in processes:
            process.kill()
    found = pickle.loads((tmp_path / "found.pickle").read_bytes())
    for name in shared_runs.CASES:
        print(name)
        assert_same(*found[name], TOLERANCES.get(name, 1e-9), ONLY_PLOTTED.get(name, []))
        assert found[name][0][1]["processes"]["count"] == 3
    for name in ("to one", "to three"):
        rows, resumed = found[name]
        assert rows == 1
        assert_same(resumed, found["letkf"][1])
    assert all(message in found[message] for message in shared_runs.REFUSED)
    # The cases meet what they are named for.
    assert found["members blow up"][0][0]["replaced_members"].sum() > 0
    assert found["a lost run"][0][1]["failed_runs"] == 1
    assert found["flawed rows"][0][0]["rejected"].sum() > 0


def test_members_that_are_drawn_singly_are_independent_standard_normals():
    draws = EVERY_MEMBER.normal(torch.empty(1, 8, 200_000, dtype=torch.float64), seeded(0, "cpu"))[0]
    np.testing.assert_allclose(draws.cov(), np.eye(8), atol=0.012)
