"""The benchmarks' quick modes, which show that the commands work. Nothing here is timed."""

import importlib
import sys

import numpy as np
import pytest
from problems import ROOT

from torchda.models.correlation import Mixing


@pytest.fixture
def benchmark(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.syspath_prepend(ROOT / "benchmarks")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        importlib.import_module(name).main()
        return capsys.readouterr().out

    return run


@pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
@pytest.mark.parametrize("paper", ["neural", "chaos", "taylor", "smoothing", "particles"])
@pytest.mark.slow
def test_each_paper_writes_its_tables_and_figures(paper, benchmark, tmp_path):
    printed = benchmark("papers", paper, "--quick", "--out", tmp_path)
    tables = [path.read_text().partition("\n")[2] for path in tmp_path.glob(f"{paper}.*/tables.md")]
    assert len(tables) == printed.count("## ") > 1
    assert all(table in printed and table.count("\n|") > 2 and "nan" not in table for table in tables)
    assert list(tmp_path.rglob("*.png"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
def test_the_gpu_benchmark_has_a_row_for_each_target_with_the_cpu_on_both_sides(benchmark):
    printed = benchmark("gpu", "--device", "cpu", "--tiny", "--here")
    rows = [line.strip("| ").split(" | ") for line in printed.splitlines() if line.startswith("| ")]
    assert printed.count("\n| --- ") == 8 and "nan" not in printed
    host, other = (row[2] for row in rows if row[0].endswith(("CPU threads", "cpu")) and "±" in row[2])
    assert host == other
    errors = [float(row[4].rstrip(" |")) for row in rows if row[1] == "`auto`"]
    assert len(errors) == 2 and max(errors) < 1e-5


@pytest.mark.slow
def test_a_part_of_it_that_fails_or_takes_too_long_loses_no_other(monkeypatch, capfd, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    gpu, script = importlib.import_module("gpu"), tmp_path / "part.py"
    script.write_text(
        "import sys, time\nprint('row of', part := sys.argv[-1], flush=True)\n"
        "time.sleep(600 * (part in ('solves', 'spin_up')))\nsys.exit(part == 'enkf')"
    )
    monkeypatch.setattr(gpu, "__file__", str(script))
    assert gpu.in_turn([gpu.enkf, gpu.solves, gpu.smc, gpu.qg], [], 0.15) == ["enkf", "solves", "qg"]
    printed = capfd.readouterr().out
    assert all(words in printed for words in ("enkf failed", "row of solves", "solves ran out of time", "row of smc"))


@pytest.mark.slow
def test_on_a_real_field_letkf_with_the_same_draws_is_the_numpy_one(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    own, rivals = map(importlib.import_module, ("real_fields", "real_fields_numpy"))
    experiment, drawn, mix = rivals.Experiment.of("A1B"), [], Mixing.__call__
    model = own.model_of(experiment)
    monkeypatch.setattr(Mixing, "__call__", lambda self, white: drawn.append(white[0].numpy()) or mix(self, white))
    found = own.scores(experiment, model, own.filters_of(experiment)["letkf"], 0)
    means, spreads = map(np.array, zip(*rivals.letkf(experiment, 0, drawn), strict=True))
    assert found == pytest.approx(experiment.scores(means, spreads, 0), abs=1e-5)
