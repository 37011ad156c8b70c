"""The benchmarks' quick modes, which show that the commands work. Nothing here is timed."""

import importlib
import sys

import pytest
from problems import ROOT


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
def test_the_gpu_benchmark_runs_with_the_cpu_on_both_sides(benchmark):
    rows = [
        line.split(" | ") for line in benchmark("gpu", "--device", "cpu", "--quick").splitlines() if "filter=" in line
    ]
    assert len(rows) > 3 and all(row[-2] == row[-1].rstrip(" |") for row in rows)
