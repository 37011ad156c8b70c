"""Draws docs/error_against_cost.png: every filter, at several ensemble sizes, on the same Lorenz-63 data."""

from pathlib import Path

from common import header, row, score, summary_of
from matplotlib import colormaps
from matplotlib.figure import Figure

from torchda.cli.config import choices

RUNS = 10
# Lorenz-63 has no positions, so letkf is etkf here, and the filtered estimate of enks is that of its filter.
PROBLEMS = {
    "Known parameters, measured every 0.25": "experiment=sakov_lorenz63 observations.count=40 burn_in=3",
    "Unknown parameters, measured every 1.0": "model=lorenz63",
}
SIZES = {"particle": (256, 2048, 16384), "ienks": (16, 64, 256)}
SIZES |= dict.fromkeys(("poly_enkf", "nn_enkf", "nn_transport", "nn_local"), (64, 256, 1024))


def main() -> None:
    summary_of("model=lorenz63 filter=enkf integrator.fused=true")  # Imports numba, off the clock.
    figure = Figure((12, 5), layout="constrained")
    for axes, (title, problem) in zip(figure.subplots(1, 2), PROBLEMS.items(), strict=True):
        header(f"`{problem}`", "members", "rmse_analysis", "ms per run and measurement", "failed")
        for index, name in enumerate(choices("filter")):
            points = []
            for members in SIZES.get(name, (16, 64, 1024)):
                overrides = f"{problem} runs={RUNS} filter={name} filter.members={members} integrator.fused=true"
                summary, count = summary_of(overrides), 40 if "sakov" in problem else 10
                cost = 1e3 * (summary["seconds"]["total"] - summary["seconds"]["compile"]) / (RUNS * count)
                row(name, members, score(summary, "rmse_analysis"), f"{cost:.2f}", summary["failed_runs"])
                if not summary["failed_runs"]:
                    points.append((cost, summary["scores"]["rmse_analysis"]["mean"]))
            style = {"color": colormaps["tab10"](index % 10), "marker": "os^"[index % 3], "label": name}
            axes.loglog(*zip(*points, strict=True), linewidth=2.2 if "nn_" in name else 1, **style)
        axes.set(title=title, xlabel="milliseconds per run and measurement", ylabel="rmse_analysis")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_yticks([tick for tick in (0.3, 0.5, 1, 2, 3, 5, 8) if tick > axes.get_ylim()[0]])
        axes.set_yticks([], minor=True)
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "error_against_cost.png", dpi=100)


if __name__ == "__main__":
    main()
