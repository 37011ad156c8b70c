"""Draws docs/error_against_cost.png: the main filters, at several ensemble sizes, on the same Lorenz-63 data."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

from common import Job, header, row, score, summary_of
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchda.solve.integrator import Interval
from torchda.solve.propagator import Propagator

RUNS = 10
PROBLEMS = {
    "Known parameters, measured every 0.25": "experiment=sakov_lorenz63 observations.count=40 burn_in=3",
    "Unknown parameters, measured every 1.0": "model=lorenz63",
}
SIZES = dict.fromkeys(("free", "enkf", "etkf", "denkf", "enkf_n", "esmda"), ("members", 16, 64, 1024))
SIZES |= {"particle": ("members", 256, 2048, 16384), "ienks": ("members", 16, 64, 256)}
SIZES |= dict.fromkeys(("poly_enkf", "nn_enkf", "nn_transport", "nn_pce"), ("members", 64, 256, 1024))
SIZES |= dict.fromkeys(("pctu", "gn_pctu"), ("degree", 1, 2, 3))
SIZES |= {"ekf": ("inflation", 1.0), "ukf": ("inflation", 1.0), "hopuf": ("taylor_order", 1, 2)}
SIZES |= {"nn_learned": ("members", 10)}
TRAINING = "filter.minutes=2"
COSTS = {"milliseconds": "milliseconds per run and measurement", "model_runs": "model runs per measurement"}


@dataclass(frozen=True)
class Point:
    error: float
    milliseconds: float
    model_runs: float


@contextmanager
def counted_members() -> Iterator[list[float]]:
    """For each forecast, its members or nodes times the time that they cover. Derivatives are not counted."""
    counts = list[float]()

    def counted(move: Callable[..., Any]) -> Callable[..., Any]:
        def counting(*given: Any, **named: Any) -> Any:
            values, interval = (next(own for own in given if isinstance(own, kind)) for kind in (Tensor, Interval))
            counts.append(values.shape[:2].numel() * (interval.end - interval.start))
            return move(*given, **named)

        return counting

    solver = Propagator.solver
    ways = {name: counted(getattr(Propagator, name)) for name in ("__call__", "members")}
    with mock.patch.multiple(Propagator, solver=lambda *given: counted(solver(*given)), **ways):
        yield counts


def measured(problem: str, name: str, setting: str) -> Point | None:
    """None if a run failed."""
    own = TRAINING if name == "nn_learned" else ""
    job = Job(f"{problem} runs={RUNS} filter={name} filter.{setting} integrator.fused=true {own}")
    with counted_members() as counts:
        summary = job.run().summary()
    rows, interval = (job.config["observations"][key] for key in ("count", "interval"))
    milliseconds = 1e3 * (summary["seconds"]["total"] - summary["seconds"]["compile"]) / (RUNS * rows)
    model_runs = sum(counts) / (RUNS * rows * interval)
    row(
        name,
        setting,
        score(summary, "rmse_analysis"),
        f"{milliseconds:.2f}",
        f"{model_runs:.0f}",
        summary["failed_runs"],
    )
    return (
        None if summary["failed_runs"] else Point(summary["scores"]["rmse_analysis"]["mean"], milliseconds, model_runs)
    )


def draw(axes: Axes, lines: dict[str, list[Point]], cost: str) -> None:
    for index, (name, points) in enumerate(lines.items()):
        # A filter that was trained beforehand has spent far more runs of the model than it shows.
        points = [own for own in points if getattr(own, cost) and (name, cost) != ("nn_learned", "model_runs")]
        style = {"color": colormaps["tab10"](index % 10), "marker": "os^"[index % 3], "label": name}
        costs, errors = [getattr(own, cost) for own in points], [own.error for own in points]
        axes.loglog(costs, errors, linewidth=2.2 if "nn_" in name else 1, **style)
    axes.set(xlabel=COSTS[cost], ylabel="rmse_analysis")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_formatter("{x:g}")
    lowest, highest = axes.get_ylim()
    axes.set_yticks([tick for tick in (0.3, 0.5, 1, 2, 3, 5, 8) if lowest < tick < highest])
    axes.set_yticks([], minor=True)
    axes.grid(alpha=0.3)


def main() -> None:
    summary_of("model=lorenz63 filter=nn_enkf integrator.fused=true")  # Imports numba and Lightning, off the clock.
    figure = Figure((12, 9), layout="constrained")
    for column, (title, problem) in zip(figure.subplots(2, 2).T, PROBLEMS.items(), strict=True):
        header(f"`{problem}`", "setting", "rmse_analysis", *COSTS.values(), "failed")
        lines = {
            name: [point for size in sizes if (point := measured(problem, name, f"{key}={size}"))]
            for name, (key, *sizes) in SIZES.items()
        }
        column[0].set_title(title)
        for axes, cost in zip(column, COSTS, strict=True):
            draw(axes, lines, cost)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "error_against_cost.png", dpi=100)


if __name__ == "__main__":
    main()
