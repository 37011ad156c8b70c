"""The Triton kernels compile for real GPUs, and a CPU run has nothing to do with them."""

import itertools
import os
import re
import subprocess
import sys
from collections import Counter
from unittest import mock

import numpy as np
import pytest
import torch
from problems import ROOT, normal
from simulated_triton import HAS_TRITON, compiling_for

import torchda as da
from torchda.models.functions import right_hand_side
from torchda.solve.compiled.gpu import GpuDopri5, GpuKernel, GpuRK4, GpuRosenbrock
from torchda.solve.compiled.gpu_steps import EqualSteps
from torchda.solve.integrator import Interval, Plan
from torchda.solve.kernels.operations import OPERATIONS
from torchda.solve.propagator import ON_GPU, Propagator
from torchda.solve.system import System

pytestmark = pytest.mark.skipif(not HAS_TRITON, reason="Triton is not installed")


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
    """Prints each distinct binary's name, its target, and whether it multiplies in float32."""
    kinds = (
        (GpuRK4, with_every_operation(), da.Integrator("rk4", 0.1, fused=True)),
        (GpuDopri5, system(), da.Integrator()),
        (GpuRosenbrock, system(), da.Integrator("rosenbrock")),
    )
    interval = Interval(0.0, 1.0, (1.0,), (0.0,))
    for capability, dtype in (80, torch.float64), (90, torch.float64), (90, torch.float32):
        with (
            compiling_for(capability) as compiled,
            mock.patch.object(System, "agrees_with"),
            mock.patch.object(GpuKernel, "_agrees"),
            mock.patch.object(GpuDopri5, "finished"),
        ):
            for kind, equations, integrator in kinds:
                kernel = kind(equations, integrator, "cpu")
                # Triton would compile anew for a 1, for a multiple of 16, and for memory that is not aligned.
                for members, steps in [(1, 1), (32, 16), (7, 3)]:
                    values = torch.ones(1, members, 3, dtype=dtype)
                    weights = torch.ones(1 + members, dtype=dtype)[None, 1:] if members > 1 else None
                    kernel.ensemble(values, 2, weights, np.linspace(0, 1, steps + 1), interval)
        for binary in {binary.hash: binary for binary in compiled}.values():
            assert binary.asm["cubin"][:4] == b"\x7fELF" and "convert_layout" not in binary.asm["ttgir"]
            target = binary.asm["ptx"].partition(".target ")[2][:5]
            print(binary.name, target, "f32" if re.search("arith.mulf .*xf32", binary.asm["ttgir"]) else "f64")


def run_compiled():
    """The interpreter cannot show what the compiler does. So its output is run, against the CPU's kernel."""

    def rhs(t, x, p):
        made = p.k * x.v[1] ** 2
        rates = torch.stack([x.v[1] - x.v[0] + p.drive * (t > 0.4), x.v[0] - made - x.v[1], made])
        return {"v": rates, "level": torch.where(x.level < 1, 4.0, -1.0)}

    states, parameters = {"v": normal([1.0, 0.01, 0.0], 1e-3), "level": 0.5}, {"k": da.LogUniform(1.0, 1e7)}
    model = da.Model(rhs, states, parameters, bounds={"v": (0, 1.2)}, breakpoints=[0.7])
    values, interval = model.sample(40, torch.Generator().manual_seed(0))[None], Interval(0.0, 1.0, (1.0,), (0.5,))
    values[0, 3, 0], values[0, :20, 3] = np.nan, -9.0  # These levels never chatter.
    for method, dtype in itertools.product(["rk4", "auto"], [torch.float64, torch.float32]):
        plan = Plan(model, da.Integrator(method, 0.25, fused=True), 0.0, ["drive"])
        host = Propagator(plan).solvers
        given, times = (values if method == "auto" else values.clamp_max(2.0)).to(dtype), np.linspace(0, 1, 5)
        with compiling_for(90, run=True):
            kernel = ON_GPU[plan.integrator.kind](host.system, plan.integrator, torch.device("cpu"))
            found = kernel.ensemble(given, 4, None, times, interval)[0]
        plain = (host.kernel if method == "auto" else kernel.stepper).ensemble(given, 4, None, times, interval)[0]
        rtol = 1e-9 if dtype == torch.float64 else 2e-5
        torch.testing.assert_close(found, plain, rtol=rtol, atol=1e-3 * rtol, equal_nan=True)
        print(
            method,
            dtype,
            sorted(kind.__name__ for (kind, own), made in kernel.kernels.items() if made and own == dtype),
        )


def compile_draws():
    """Prints the targets for which every law compiles."""
    from random_maps.test_kernel import LAWS

    plan = Plan(LAWS, da.Integrator().suiting(LAWS))
    for capability in 80, 90:
        with compiling_for(capability) as compiled, mock.patch.object(GpuKernel, "_agrees"):
            kernel = ON_GPU[plan.integrator.kind](System.of_members(plan.rhs), plan.integrator, "cpu")
            kernel.last(torch.ones(8, 3).double(), torch.ones(3, 3).double(), np.arange(3.0), Interval(0.0, 2.0))
        assert compiled[0].asm["cubin"][:4] == b"\x7fELF" and "convert_layout" not in compiled[0].asm["ttgir"]
        print(compiled[0].asm["ptx"].partition(".target ")[2][:5])


def printed_by(function, folder):
    """In a process without the interpreter, and with an empty cache."""
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    paths = [str(ROOT), str(ROOT / "tests"), *os.environ.get("PYTHONPATH", "").split(os.pathsep)]
    environment |= {"PYTHONPATH": os.pathsep.join(paths), "TRITON_CACHE_DIR": str(folder)}
    done = subprocess.run(
        [sys.executable, __file__, function.__name__], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.slow
def test_what_the_compiler_makes_of_the_kernels_gives_the_results_of_the_cpu(tmp_path):
    kernels = {"rk4": ["EqualSteps"], "auto": ["ExplicitSteps", "StiffSteps"]}
    expected = [f"{method} torch.float{bits} {own}" for method, own in kernels.items() for bits in (64, 32)]
    assert printed_by(run_compiled, tmp_path) == expected


@pytest.mark.slow
def test_each_kernel_and_operation_compiles_once_for_sm_80_and_sm_90(tmp_path):
    assert Counter(printed_by(compile_all, tmp_path)) == {
        "steps sm_80 f64": 3,
        "moments sm_80 f64": 1,
        "steps sm_90 f64": 4,  # Stiff steps are in float64 for either dtype, and so are the moments.
        "steps sm_90 f32": 2,
        "moments sm_90 f64": 2,
    }


@pytest.mark.slow
def test_every_law_of_a_random_map_compiles(tmp_path):
    assert printed_by(compile_draws, tmp_path) == ["sm_80", "sm_90"]


def test_other_constants_need_no_other_kernel():
    first, second = (EqualSteps(system(rate), "float64") for rate in (2.0, 3.0))
    assert first.source == second.source
    assert (sorted(first.numbers), sorted(second.numbers)) == ([2.0, 24.0], [3.0, 24.0])


def test_a_cpu_run_does_not_import_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    model = da.Model(lambda t, x, p: {"x": -x.x}, {"x": normal(1.0, 0.1)})
    twin = da.simulate(model, {"x": da.Sensor("x", 0.1)}, [0.5])
    forecast = da.assimilate(model, twin, da.filters.EnKF(members=10), device="cpu", check=False).summary()["forecast"]
    assert forecast == {"path": "fused", "reason": "the right-hand side can be traced"}


if __name__ == "__main__":
    globals()[sys.argv[1]]()
