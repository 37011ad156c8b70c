"""The Triton kernels compile for real GPUs, and a CPU run has nothing to do with them."""

import importlib
import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from problems import ROOT, normal
from simulated_triton import HAS_TRITON, compiling_for

import torchda as da
from torchda.models.functions import right_hand_side
from torchda.solve.compiled.gpu import GpuDopri5, GpuKernel, GpuRK4
from torchda.solve.integrator import Interval
from torchda.solve.kernels.gpu_code import Function, lowered
from torchda.solve.kernels.operations import OPERATIONS
from torchda.solve.system import System

pytestmark = pytest.mark.skipif(not HAS_TRITON, reason="Triton 3.6 or later is not installed")


def system(rate=2.0):
    def rhs(t, x, p):
        return {"x": p.drive * (t % 24 < p.onset) - rate * x.x * x.x.roll(1)}

    model = da.Model(rhs, {"x": normal([1.0, 2.0], 0.1)}, {"onset": normal(0.5, 0.1)})
    return System.of_members(right_hand_side(model, 0.0, ["drive"]))


def with_every_operation():
    """Only the source is to be compiled, so the equations need not be those of the right-hand side."""
    changed = system()
    equations = changed.equations
    leaves = [*equations.states, equations.time]
    terms = [equations.graph.apply(name, *leaves[: operation.arity]) for name, operation in OPERATIONS.items()]
    equations.rates[0] = equations.graph.total(terms)
    return changed


def compile_all():
    """Prints each distinct binary's name and target."""
    kinds = (
        (GpuRK4, with_every_operation(), da.Integrator("rk4", 0.1, fused=True)),
        (GpuDopri5, system(), da.Integrator()),
    )
    interval = Interval(0.0, 1.0, (1.0,), (0.0,))
    for capability in (80, 90):
        with (
            compiling_for(capability) as compiled,
            mock.patch.object(System, "agrees_with"),
            mock.patch.object(GpuKernel, "_agrees"),
            mock.patch.object(GpuDopri5, "unfinished", return_value=torch.zeros(1, 2, 1, dtype=torch.float64)),
        ):
            for kind, equations, integrator in kinds:
                kernel = kind(equations, integrator, "cpu")
                # Triton would compile anew for a 1, for a multiple of 16, and for memory that is not aligned.
                for members, steps, dtype in [(1, 1, torch.float64), (32, 16, torch.float32), (7, 3, torch.float64)]:
                    values = torch.ones(1, members, 3, dtype=dtype)
                    weights = torch.ones(1 + members, dtype=dtype)[None, 1:] if members > 1 else None
                    kernel.ensemble(values, 2, weights, np.linspace(0, 1, steps + 1), interval)
        for binary in {binary.hash: binary for binary in compiled}.values():
            target = binary.asm["ptx"].partition(".target ")[2][:5]
            print(binary.name, target, binary.asm["cubin"][:4] == b"\x7fELF", "convert_layout" in binary.asm["ttgir"])


@pytest.mark.slow
def test_each_kernel_and_operation_compiles_once_for_sm_80_and_sm_90(tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    environment |= {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]), "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, __file__], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    names = ("equal_steps", "moments", "adaptive_steps")
    assert done.stdout.splitlines() == [f"{name} sm_{number} True False" for number in (80, 90) for name in names]


def test_other_constants_need_no_other_kernel():
    def code(equations):
        function = Function("rates", {"time": equations.time, "states": equations.states}, equations.rates)
        return lowered(equations, [function])

    first, second = (code(system(rate).equations) for rate in (2.0, 3.0))
    assert first.source == second.source
    assert (sorted(first.numbers), sorted(second.numbers)) == ([2.0, 24.0], [3.0, 24.0])


def test_a_cpu_run_does_not_import_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    model = da.Model(lambda t, x, p: {"x": -x.x}, {"x": normal(1.0, 0.1)})
    twin = da.simulate(model, {"x": da.Sensor("x", 0.1)}, [0.5])
    forecast = da.assimilate(model, twin, da.filters.EnKF(members=10), device="cpu", check=False).summary()["forecast"]
    assert forecast == {"path": "fused", "reason": "the right-hand side can be traced"}


@pytest.mark.skipif(torch.cuda.is_available(), reason="the interpreter would spoil Triton for the GPU")
def test_the_benchmark_prints_the_counts_that_the_docs_have(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    importlib.import_module("gpu").counts(torch.float64, quick=True)
    name, operations, waits = capsys.readouterr().out.splitlines()[-1].split(" | ")[:3]
    assert f"{name} | {operations} | {waits} |" in (ROOT / "docs" / "benchmarks.md").read_text()


if __name__ == "__main__":
    compile_all()
