"""Simulators from the command line, and the benchmark's quick mode."""

import importlib
import json
import os
import sys
from pathlib import Path

import psutil
import pytest
import xarray as xr
import yaml
from problems import ROOT

EXAMPLE = ROOT / "examples" / "outside"
CLOSED_FORM = """
import math
import torchda as da

def advance(start, end, x, p):
    left, kept = math.exp(-p.forming * (end - start)), math.exp(-p.decaying * (end - start))
    return {"a": x.a * left, "b": x.b * kept + x.a * p.forming * (left - kept) / (p.decaying - p.forming)}

simulator = da.Simulator(advance, workers=1)
"""


@pytest.mark.slow
def test_the_example_finds_its_rates_as_does_a_function_with_the_closed_form(torchda, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)  # For the program's python3.
    before = set(psutil.Process().children(recursive=True))
    assert torchda(f"experiment={EXAMPLE / 'reactor.yaml'}", "hydra.run.dir=program") is None
    program = xr.load_dataset(tmp_path / "program" / "results.nc")
    last = program.isel(run=0, time=-1).sel(variable=["forming", "decaying"])
    assert (abs(last["analysis_mean"] - [0.6, 0.2]) < 3 * last["analysis_std"]).all()
    assert (last["analysis_std"] < 0.03).all()

    (tmp_path / "closed.py").write_text(CLOSED_FORM)
    config = yaml.safe_load((EXAMPLE / "reactor.yaml").read_text())
    config["observations"]["file"] = str(EXAMPLE / "reactor.csv")
    del config["model"]["simulator"]
    for name, more in {"advance": {"simulator": {"workers": 2, "timeout": 60}}, "simulator": {}}.items():
        model = config["model"] | {"source": f"closed.py:{name}"} | more
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(config | {"model": model}, sort_keys=False))
        assert torchda(f"experiment={name}.yaml", f"hydra.run.dir={name}") is None
        found = xr.load_dataset(tmp_path / name / "results.nc")
        xr.testing.assert_allclose(found["analysis_mean"], program["analysis_mean"], atol=1e-4)
        assert json.loads((tmp_path / name / "summary.json").read_text())["model_runs"] > 0
    assert set(psutil.Process().children(recursive=True)) <= before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
def test_the_benchmark_runs(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr(sys, "argv", ["simulator", "--quick"])
    importlib.import_module("simulator").main()
    assert capsys.readouterr().out.count("\n|") == 11
