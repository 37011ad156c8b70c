"""What the benchmarks share: runs composed from the command line's own config, timing, and Markdown tables."""

import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import torchda as da
from torchda.cli.build import Builder
from torchda.cli.config import CONF, register_resolvers
from torchda.cli.learned import LearnedKeys

warnings.simplefilter("ignore", da.AssimilationWarning)  # Failed runs are counted in the tables.


def composed(overrides: str) -> Any:
    register_resolvers()
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return OmegaConf.to_container(compose("config", overrides.split()), resolve=True)


class Job:
    """What `torchda <overrides>` runs, without the files. A filter that must be trained is kept in `folder`."""

    def __init__(self, overrides: str, folder: Path | None = None) -> None:
        self.config = composed(overrides)
        build = Builder(self.config, Path.cwd())
        self.model, self.filter, self.integrator = build.model(), build.filter(), build.integrator()
        self.observations = build.observations(self.model)
        if isinstance(keys := self.filter, LearnedKeys):
            with TemporaryDirectory() as scratch, redirect_stdout(sys.stderr):
                where = folder or Path(scratch)
                self.filter = keys.trained(build, self.model, self.observations, where)

    def run(self, **changes: Any) -> da.Result:
        options = {key: self.config[key] for key in ("start", "seed", "runs", "burn_in", "record_every", "dtype")}
        options["check"] = False
        return da.assimilate(
            self.model, self.observations, self.filter, integrator=self.integrator, **options | changes
        )


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def alternating(actions: Iterable[Callable[[], object]], repeats: int) -> list[float]:
    """The best time of each action. They take turns, so that a busy spell on the machine hits all alike."""
    actions = list(actions)
    rounds = [[seconds(action) for action in actions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result, status = function(*arguments), Path("/proc/self/status")
    if not status.exists():
        return result, float("nan")
    # Not getrusage, whose peak starts from that of the parent process.
    return result, int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def in_new_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The function's result, and its process's peak memory in GB (on Linux)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def summary_of(overrides: str) -> dict[str, Any]:
    return Job(overrides).run().summary()


def score(summary: dict[str, Any], name: str, digits: int = 2) -> str:
    entry = summary["scores"][name]
    if entry["mean"] is None:
        return "lost"
    return f"{entry['mean']:.{digits}f}" + ("" if entry["stderr"] is None else f" ± {entry['stderr']:.{digits}f}")


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))
