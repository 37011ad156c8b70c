"""What a part of a study is given."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from common import Job, in_new_process
from matplotlib.figure import Figure

import torchda as da


def _run(overrides: str) -> da.Result:
    return Job(overrides).run()


@dataclass(frozen=True)
class Bench:
    folder: Path
    quick: bool
    seed: int

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def overrides(self, full: str, quick: str) -> str:
        return f"{full} seed={self.seed} " + self.size("", f"integrator.fused=false {quick}")

    def job(self, overrides: str, quick: str = "") -> Job:
        """`quick` holds the overrides that shrink it."""
        return Job(self.overrides(overrides, quick))

    def measured(self, overrides: str, quick: str = "") -> tuple[da.Result, str]:
        """The result, and the peak memory in GB of a process that does nothing else."""
        if self.quick:
            return _run(self.overrides(overrides, quick)), "not measured"
        result, peak = in_new_process(_run, self.overrides(overrides, quick))
        return result, f"{peak:.1f}"

    def panels(self, rows: int, columns: int, **options: Any) -> tuple[Figure, np.ndarray]:
        figure = Figure((max(6.5, 3.8 * columns), 0.8 + 2.8 * rows), layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False, **options)

    def save(self, figure: Figure, name: str) -> None:
        handles, labels = figure.axes[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
        figure.savefig(self.folder / f"{name}.png", dpi=100, bbox_inches="tight")
