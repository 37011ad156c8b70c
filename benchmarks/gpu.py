"""A GPU's targets, warm, with the rivals on the same card. Each part has a process and a time limit of its own.

python benchmarks/gpu.py                 # all the targets, in under ten minutes
python benchmarks/gpu.py solves letkf    # some parts; `kernels` is run only if it is named

The rivals' cells stay empty where JAX or diffrax is not installed.
"""

import argparse
import importlib.util
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from unittest import mock

import gpu_kernels
import numpy as np
import solvers
import torch
from common import CONF, Job, composed, header, row, score, seconds

import torchda as da
from torchda.devices import description
from torchda.errors import InputError
from torchda.run import placement
from torchda.run.setup import device_named
from torchda.solve.integrator import Interval, Plan
from torchda.solve.propagator import Propagator

SHORT = "observations.count=2 burn_in=0"
TINY = f"{SHORT} runs=2 observations.interval=0.05 integrator.fused=false training.steps=5"
TINY_OCEAN = "model.size=9 model.states.psi.spin_up=10 model.states.psi.spacing=1.25 model.states.psi.snapshots=30"
# One is a part of its own, and the other trains for a fixed time.
NOT_COMPARED = "qg", "learned_lorenz96", "kolmogorov"
SLOWER = 1.2  # The most by which `auto` may be slower than the CPU.


@dataclass(frozen=True)
class Bench:
    device: torch.device
    dtype: str
    tiny: bool

    def job(self, overrides: str, tiny: str = TINY) -> Job:
        return Job(f"{overrides} dtype={self.dtype} {tiny if self.tiny else ''}")

    def warm(self, action: Callable[[], object], repeats: int = 1) -> tuple[float, object]:
        """The best time after a first call, and that call's result."""

        def whole() -> object:
            result = action()
            if self.device.type == "cuda":
                torch.cuda.synchronize(self.device)
            return result

        result = whole()
        return min(seconds(whole) for _ in range(1 if self.tiny else repeats)), result

    def assimilated(self, job: Job, repeats: int = 1) -> tuple[float, dict]:
        took, result = self.warm(partial(job.run, device=self.device), repeats)
        summary = result.summary()
        print(*(f"{part}: {summary[part]['reason']}." for part in ("forecast", "cycle", "training") if part in summary))
        return took, summary

    def has(self, rival: str) -> bool:
        """A rival that would compute on the CPU beside a GPU is an error."""
        if importlib.util.find_spec(rival) is None:
            return False
        if (backend := importlib.import_module("jax").default_backend()) == "cpu" and self.device.type == "cuda":
            raise RuntimeError(f"JAX computes on the {backend}. Install its build for CUDA.")
        return True


def verdict(met: bool) -> str:
    return "met" if met else "missed"


def enkf(bench: Bench) -> None:
    job = bench.job("experiment=sakov_lorenz63 filter=enkf filter.inflation=1.01 runs=1000")
    ours, summary = bench.assimilated(job, 2)
    header("`enkf`, 1,000 runs of 100 members", "seconds", "rmse_analysis", "times as fast, of 2")
    row("torchda", f"{ours:.2f}", score(summary, "rmse_analysis", 3), "")
    if bench.has("jax"):
        import jax
        import jax_row

        found = job.run(device=bench.device).to_xarray()
        given = jax.numpy.asarray(found.measured.values), jax.numpy.arange(found.sizes["run"])
        solve = jax.jit(jax.vmap(jax_row.enkf))
        theirs, means = bench.warm(lambda: solve(*given).block_until_ready(), 2)
        scored = found.model_time.values >= job.config["burn_in"]
        error = np.sqrt(np.square(np.asarray(means) - found.truth.values).mean(2))[:, scored].mean()
        row(
            "JAX, `vmap` and `scan`",
            f"{theirs:.2f}",
            f"{error:.3f}",
            f"{theirs / ours:.2f}: {verdict(theirs >= 2 * ours)}",
        )


def solves(bench: Bench) -> None:
    """As in solvers.py, but the results stay on the device."""
    problems = [
        ("Lotka-Volterra", solvers.PREDATORS, 1_000_000, np.arange(21.0), 1e-6, "Dopri5", 5),
        ("Robertson", solvers.REACTIONS, 65_536, np.array([0.0, 40.0]), 3e-7, "Kvaerno5", 10),
    ]
    header("problem", "solver", "solves", "ms", "error", "times as fast")
    for name, model, count, times, rtol, method, target in problems:
        count, times = (4, times[:2]) if bench.tiny else (count, times)
        members = model.sample(count, torch.Generator().manual_seed(0))[None]
        exact = solvers.by_scipy(model, members[:, : solvers.CHECKED], times, 1e-12)
        integrator = da.Integrator(step=times[1] - times[0], rtol=rtol, fused=True)
        propagate = Propagator(Plan(model, integrator, device=bench.device))
        given = members.to(bench.device, getattr(torch, bench.dtype)), Interval(times[0], times[-1])
        ours, found = bench.warm(partial(lambda move, given: list(move.members(*given)), propagate, given), 5)
        error = np.abs(torch.cat(found, 1)[0, :, : len(exact)].transpose(0, 1).cpu().numpy() / exact - 1).max()
        row(name, "`auto`", f"{count:,}", f"{1e3 * ours:.1f}", f"{error:.1e}", "")
        if bench.has("diffrax"):
            theirs, found = bench.warm(solvers.by_diffrax(model, members, times, method), 2)
            error = np.abs(np.asarray(found[: len(exact)]) / exact - 1).max()
            ratio = f"{theirs / ours:.1f}, of {target}: {verdict(theirs >= target * ours)}"
            row(name, f"diffrax's `{method}`", f"{count:,}", f"{1e3 * theirs:.1f}", f"{error:.1e}", ratio)


def neural(bench: Bench) -> None:
    command = "filter=nn_enkf model=lorenz63 runs=100"
    job = bench.job(command)
    ours, summary = bench.assimilated(job, 2)
    bench.job(f"{command} observations.count=1 burn_in=0").run(device="cpu")
    began, result = time.perf_counter(), job.run(device="cpu")
    host = time.perf_counter() - began
    header(f"`{command}`", "seconds", "rmse_analysis", "times as fast, of 20")
    row(f"{torch.get_num_threads()} CPU threads", f"{host:.1f}", score(result.summary(), "rmse_analysis", 3), "")
    row(
        bench.device,
        f"{ours:.2f}",
        score(summary, "rmse_analysis", 3),
        f"{host / ours:.1f}: {verdict(host >= 20 * ours)}",
    )


def letkf(bench: Bench) -> None:
    """What four more rows add leaves out all that is done once. A GPU's forecast is in it, since none is waited for."""

    def updates(size: int, rows: int) -> float:
        job = bench.job(f"model=lorenz96 filter=letkf model.size={size} observations.count={rows} burn_in=0", "")
        return job.run(device=bench.device).summary()["seconds"]["update"]

    sizes = (40, 400) if bench.tiny else (100_000, 1_000_000)
    updates(sizes[0], 1)
    header("`letkf`, 40 members: variables", "seconds for an update", "under 1 s", "times the first, of 12 at most")
    small = (updates(sizes[0], 5) - updates(sizes[0], 1)) / 4
    row(f"{sizes[0]:,}", f"{small:.3f}", "", "")
    large = (updates(sizes[1], 5) - updates(sizes[1], 1)) / 4
    row(f"{sizes[1]:,}", f"{large:.3f}", verdict(large < 1), f"{large / small:.1f}: {verdict(large <= 12 * small)}")


def smc(bench: Bench) -> None:
    took, summary = bench.assimilated(
        bench.job("experiment=lynx_hare filter=smc filter.members=65536", "filter.members=64"), 2
    )
    header("`smc` on lynx and hare, 65,536 members", "seconds", "under 2 s", "alpha")
    row(bench.device, f"{took:.2f}", verdict(took < 2), f"{summary['parameters']['alpha']['mean']:.3f}")


def spin_up(bench: Bench) -> None:
    """The ocean's prior takes minutes on one core, and is then kept. It is made while the other parts run."""
    bench.job(f"experiment=qg {SHORT}", TINY_OCEAN)


def qg(bench: Bench) -> None:
    bench.job(f"experiment=qg {SHORT}", TINY_OCEAN).run(device=bench.device)
    job = bench.job("experiment=qg", f"{SHORT} {TINY_OCEAN}")
    began, summary = time.perf_counter(), job.run(device=bench.device).summary()
    took = time.perf_counter() - began
    header("`experiment=qg`", "seconds", "under 30 s", "rmse_analysis", "`auto` takes")
    row(bench.device, f"{took:.1f}", verdict(took < 30), score(summary, "rmse_analysis", 3), _taken(_size(job)))


def _size(job: Job) -> placement.Size:
    """What `auto` makes of the job, without running it."""
    with mock.patch("torchda.api.record.Study", side_effect=StopIteration) as study, suppress(StopIteration):
        job.run()
    return placement.size_of(*study.call_args.args)


def _taken(size: placement.Size) -> str:
    on_cpu, on_gpu = size.seconds
    return "the GPU" if on_gpu < on_cpu else "the CPU"


def _size_of_experiment(name: str) -> placement.Size:
    """From its first rows, since some take minutes to simulate."""
    observations = composed(f"experiment={name}")["observations"]
    times = 1 if observations["file"] else observations["count"] / 2
    return placement.Size(*(times * own for own in _size(Job(f"experiment={name} {SHORT} integrator.fused=false"))))


def _seconds_within(limit: float, action: Callable[[], object]) -> float:
    """Infinity, if it would take longer."""

    def interrupt(*given: object) -> None:
        raise KeyboardInterrupt  # Nothing in a run would catch this.

    before = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        return seconds(action)
    except KeyboardInterrupt:
        return math.inf
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def experiments(bench: Bench) -> None:
    """Where `auto` takes the CPU, there is nothing to compare. Elsewhere the CPU runs only until it has lost."""
    names = [path.stem for path in sorted((CONF / "experiment").glob("*.yaml")) if path.stem not in NOT_COMPARED]
    header("experiment", "`auto` takes", "seconds", "on the CPU", f"at most {SLOWER} times as long")
    for name in ["sakov_lorenz63", "sakov_lorenz96"] if bench.tiny else names:
        if (device := _taken(_size_of_experiment(name))) == "the CPU" and not bench.tiny:
            row(name, device, "", "", "the same run")
            continue
        job = bench.job(f"experiment={name}")
        for place in (bench.device, "cpu"):  # Either may have kernels to compile.
            bench.job(f"experiment={name} {SHORT}").run(device=place)
        ours = seconds(partial(job.run, device=bench.device))
        host = _seconds_within(ours, partial(job.run, device="cpu"))
        row(name, device, f"{ours:.2f}", f"{host:.2f}" if host < math.inf else "longer", verdict(ours <= SLOWER * host))


def estimate(bench: Bench) -> None:
    """The constants by which `auto` chooses. The CPU's comes from large jobs, and the GPU's from small ones."""
    header("`placement.py`", "assumed", "measured", "on")
    commands = {
        "experiment=sakov_lorenz63 filter=enkf observations.count=100": 300,
        "model=lorenz96 filter=letkf model.size=100 observations.count=20": 20,
        "model=lorenz63 filter=nn_enkf observations.count=2": 20,
    }
    for number, (command, runs) in enumerate(commands.items()):
        small, large = (bench.job(f"{command} burn_in=0 runs={count}") for count in (1, runs))
        first = seconds(partial(small.run, device=bench.device))
        again = seconds(partial(small.run, device=bench.device))
        if not number:
            row("START_SECONDS", placement.START_SECONDS, f"{first - again:.1f}", f"`{command}`")
        row("GPU_SECONDS", placement.GPU_SECONDS, f"{again / _size(small).rounds:.1e}", f"`{command}`")
        each = bench.warm(partial(large.run, device="cpu"))[0] / _size(large).numbers
        row("CPU_SECONDS", placement.CPU_SECONDS, f"{each:.1e}", f"`{command} runs={runs}`")


def kernels(bench: Bench) -> None:
    gpu_kernels.kernels(bench.device, getattr(torch, bench.dtype), bench.tiny)


# The most seconds for each, in the order of a whole run. What one leaves over is the later ones'.
# Those that time the CPU come after `qg`, since its spin-up would slow them several times over.
TARGETS = {solves: 60, smc: 30, letkf: 60, enkf: 40, qg: 120, neural: 60, estimate: 50, experiments: 150}
PARTS = {part.__name__: part for part in (*TARGETS, kernels, spin_up)}


def in_turn(parts: list[Callable[[Bench], None]], options: list[str], minutes: float) -> list[str]:
    """Gives the names of those that failed or ran out of time. The rows that they had printed stand."""
    command, failed = [sys.executable, __file__, *options, "--here"], []
    end, shares = time.monotonic() + 60 * minutes, [TARGETS.get(part, 500) for part in parts]
    one_core = os.environ | {"OMP_NUM_THREADS": "1"}
    spinning = subprocess.Popen([*command, "spin_up"], env=one_core) if qg in parts else None
    try:
        for number, part in enumerate(parts):
            began = time.monotonic()
            due = began + (end - began) * shares[number] / sum(shares[number:])
            print(f"\n## {part.__name__}", flush=True)
            try:
                if part is qg:
                    spinning.wait(due - began)
                subprocess.run([*command, part.__name__], timeout=due - time.monotonic(), check=True)
            except subprocess.SubprocessError as error:
                failed.append(part.__name__)
                how = "ran out of time" if isinstance(error, subprocess.TimeoutExpired) else "failed"
                print(f"\n{part.__name__} {how} after {time.monotonic() - began:.0f} s.", flush=True)
    finally:
        if spinning is not None:
            spinning.kill()
            spinning.wait()
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"], help="the rivals keep float64")
    parser.add_argument("--minutes", type=float, default=9.5, help="for all parts together")
    parser.add_argument("--tiny", action="store_true", help="sizes that only show that everything runs")
    parser.add_argument("--here", action="store_true", help="in this process and without a limit, as for a profiler")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"There is no part {unknown.pop()}. Use {', '.join(PARTS)}.")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # JAX would take most of the card.
    parts = [PARTS[name] for name in arguments.parts] or list(TARGETS)
    try:
        device = device_named(arguments.device)
    except InputError as error:
        parser.error(str(error))
    if arguments.here:
        for part in parts:
            part(Bench(device, arguments.dtype, arguments.tiny))
        return
    print(f"{description(device)}, {torch.get_num_threads()} CPU threads, torch {torch.__version__}, {arguments.dtype}")
    options = ["--device", arguments.device, "--dtype", arguments.dtype, *["--tiny"] * arguments.tiny]
    if failed := in_turn(parts, options, arguments.minutes):
        sys.exit(f"Not measured in full: {', '.join(failed)}. Name them to give them all the time.")


if __name__ == "__main__":
    main()
