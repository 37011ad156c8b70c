"""`task=train`, and covariances in an experiment's file."""

import numpy as np
import pytest
import xarray as xr

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning"),
    pytest.mark.usefixtures("without_plots"),
]
CODE = """
import torch

network = torch.nn.Linear(2, 2)


def step(t, x, p):
    return {"x": network(x.x)}
"""
PROBLEM = """
model:
  source: model.py:step
  time_step: 1
  states: {x: {law: Normal, loc: 0, scale: 1, size: 2}}
  parameters: {q: {law: LogNormal, loc: 0, scale: 1}}
  process_noise: {x: {samples: residuals.npy, std: q}}
observations:
  file: table.csv
  sensors: {a: {measures: "x[0]", noise: 0.3}}
"""


def test_a_network_is_trained_on_a_table_and_used_again(torchda, tmp_path, capsys):
    (home := tmp_path / "problem").mkdir()
    (home / "model.py").write_text(CODE)
    (home / "problem.yaml").write_text(PROBLEM)
    (home / "table.csv").write_text("time,a\n" + "".join(f"{row},{np.sin(row):.3f}\n" for row in range(12)))
    np.save(home / "residuals.npy", np.random.default_rng(0).normal(size=(5, 2)))
    common = "experiment=problem/problem.yaml", "filter=enkf", "filter.members=10", "check=false"
    assert torchda(*common, "task=train", "train.steps=4", "hydra.run.dir=first") is None
    assert "model.trained=first/model.npz" in capsys.readouterr().out
    assert list((tmp_path / "first" / "tensorboard" / "training").iterdir())
    # The file makes other random weights in each run.
    assert torchda(*common, "model.trained=first/model.npz", "hydra.run.dir=again") is None
    xr.testing.assert_equal(*(xr.load_dataset(tmp_path / name / "results.nc") for name in ("first", "again")))
    assert torchda("resume=first") is None
    assert "not UKF" in torchda(common[0], "task=train", "filter=ukf")
