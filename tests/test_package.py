"""The package as a user meets it: its imports, its wheel and its examples."""

import ast
import graphlib
import os
import re
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import torch
from problems import ROOT, configured, run


def python(*arguments, cwd, path=ROOT):
    environment = os.environ | {"PYTHONPATH": str(path)}
    done = subprocess.run([sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_wheel_runs_from_any_folder_and_a_linear_run_needs_no_lightning(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path / "dist", cwd=ROOT)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert "torchda = torchda.cli:main" in next(tmp_path.glob("site/*/entry_points.txt")).read_text()
    assert (tmp_path / "site" / "torchda" / "py.typed").is_file()
    script = "import sys, torchda.cli; torchda.cli.main(); print(torchda.__file__, 'lightning' in sys.modules)"
    output = python("-c", script, "experiment=school_flu", "filter=enkf", cwd=tmp_path, path=tmp_path / "site")
    assert "Read 14 rows" in output
    assert output.endswith(f"{tmp_path / 'site' / 'torchda' / '__init__.py'} False\n")


def test_help_and_a_mistyped_key_are_answered_without_torch(tmp_path):
    script = """
import os, sys, torchda.cli
for sys.argv[1:] in (["--help"], ["filter=partcle"], ["sede=1"]):
    os.environ["HYDRA_FULL_ERROR"] = "0"
    try:
        torchda.cli.main()
    except SystemExit as stop:
        print(stop.code)
print(sorted({"torch", "numpy"} & set(sys.modules)), "assimilate" in dir(torchda), hasattr(torchda, "assimilat"))
"""
    output = python("-c", script, cwd=tmp_path)
    assert "nn_transport" in output and "Did you mean 'particle'" in output and "Did you mean 'seed'" in output
    assert output.endswith("[] True False\n")


@pytest.mark.filterwarnings("error")
def test_a_library_call_leaves_no_trace(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    before = torch.get_rng_state()
    run(configured("nn_transport", 100))
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.slow
def test_the_example_is_short_and_finds_the_true_values(tmp_path):
    example = ROOT / "examples" / "cooling.py"
    assert len(example.read_text().splitlines()) < 25
    found = dict(re.findall(r"(\w+) = (\S+) ±", python(example, cwd=tmp_path)))
    assert float(found["rate"]) == pytest.approx(0.05, abs=0.004)
    assert float(found["room"]) == pytest.approx(21, abs=1.5)


@pytest.mark.slow
def test_the_conductivity_example_finds_the_field(tmp_path):
    output = python(ROOT / "examples" / "conductivity.py", cwd=tmp_path)
    mean, std, true = np.array(re.findall(r"(\S+) ± (\S+), truly (\S+)", output), dtype=float).T
    assert (np.abs(mean - true) < 3 * std + 0.002).all()
    assert std.max() < 0.05 < np.ptp(true)


LAYERS = ["cli", "api", "io", "run", "infer", "filters", "core", "solve"]
LAYERS += ["observations", "noise", "models", "simulators", "polynomials"]


def imports_by_module():
    """Those inside functions and for type checkers count too."""
    files = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("torchda/**/*.py")}
    files = {name.removesuffix(".__init__"): path for name, path in files.items()}
    found = {}
    for name, path in files.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        wanted = [(f"{node.module}.{alias.name}", node.module) for node in nodes for alias in node.names]
        found[name] = {whole if whole in files else module for whole, module in wanted} & files.keys() - {"torchda"}
    return found


def test_imports_point_down_and_make_no_circle():
    def depth(module):
        package = module.split(".")[1]
        return LAYERS.index(package) if package in LAYERS else len(LAYERS)

    imports = imports_by_module()
    del imports["torchda"], imports["torchda.extend"]
    assert [(name, other) for name, own in imports.items() for other in own if depth(other) < depth(name)] == []
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100
