"""The upgrade steps that no stored file calls for, and their chain."""

import copy
import json
import shutil
from pathlib import Path

import numpy as np
import torch
import yaml
from torch.distributions import Normal

import torchda as da
from torchda import migrations, storage
from torchda.cli.config import CONF
from torchda.cli.folders import saved_run

LATE = Path(__file__).parent / "format_1_late"


def test_a_saved_config_that_names_the_spin_up_by_its_released_path_is_renamed(tmp_path):
    saved = shutil.copytree(LATE / "result" / ".hydra", tmp_path / ".hydra") / "config.yaml"
    config = yaml.safe_load(saved.read_text())
    config["model"]["states"] = {"psi": {"law": "torchda.assimilation.spin_up:qg_climate"}}
    saved.write_text(yaml.safe_dump(config))
    assert f"law: {saved_run(tmp_path)[0].model.states.psi.law}\n" in (CONF / "model" / "qg.yaml").read_text()


def test_the_earliest_results_have_their_vectors_in_their_names(tmp_path):
    states = {"a": 0.0, "u": Normal(torch.zeros(3), 1.0), "v": Normal(torch.zeros(2), 1.0)}
    model = da.Model(lambda t, x, p: {"a": x.a, "u": x.u, "v": x.v}, states, time_step=1.0)
    result = da.assimilate(model, da.simulate(model, {"u": da.Sensor("u", 1.0)}, [1]), da.filters.EnKF(8), check=False)
    earliest = result.to_xarray().drop_dims("dimension").drop_attrs()
    earliest.assign_attrs(format=1, summary=json.dumps(result.summary())).to_netcdf(
        tmp_path / "results.nc", engine="h5netcdf"
    )
    for name in "uv":
        np.testing.assert_array_equal(
            da.load_result(tmp_path).field(name).analysis_mean, result.field(name).analysis_mean
        )


def test_a_further_format_is_one_more_step(monkeypatch):
    def step(header, tensors):
        header["given"] = copy.deepcopy(header)

    path, newest = LATE / "live" / "chaos.npz", migrations.FORMAT
    today = storage.CHECKPOINT.header(path)
    monkeypatch.setitem(migrations.STEPS, newest, {"checkpoint": step})
    monkeypatch.setattr(storage, "FORMAT", newest + 1)
    archive = storage.Archive("checkpoint", newest + 1, "")
    for header in (archive.read(path)[0], archive.header(path)):
        assert header["format"] == newest + 1 and header["given"] | {"format": newest} == today
