"""Draws docs/error_against_cost.png: the main filters, at several ensemble sizes, on the same Lorenz-63 data."""

from pathlib import Path

from common import header, row, score, summary_of
from matplotlib import colormaps
from matplotlib.figure import Figure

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


def main() -> None:
    summary_of("model=lorenz63 filter=enkf integrator.fused=true")  # Imports numba, off the clock.
    figure = Figure((12, 5), layout="constrained")
    for axes, (title, problem) in zip(figure.subplots(1, 2), PROBLEMS.items(), strict=True):
        header(f"`{problem}`", "setting", "rmse_analysis", "ms per run and measurement", "failed")
        for index, (name, (key, *sizes)) in enumerate(SIZES.items()):
            points = []
            for size in sizes:
                overrides = f"{problem} runs={RUNS} filter={name} filter.{key}={size} integrator.fused=true"
                summary, count = summary_of(overrides), 40 if "sakov" in problem else 10
                cost = 1e3 * (summary["seconds"]["total"] - summary["seconds"]["compile"]) / (RUNS * count)
                row(name, f"{key}={size}", score(summary, "rmse_analysis"), f"{cost:.2f}", summary["failed_runs"])
                if not summary["failed_runs"]:
                    points.append((cost, summary["scores"]["rmse_analysis"]["mean"]))
            style = {"color": colormaps["tab10"](index % 10), "marker": "os^"[index % 3], "label": name}
            axes.loglog(
                [cost for cost, _ in points],
                [error for _, error in points],
                linewidth=2.2 if "nn_" in name else 1,
                **style,
            )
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
