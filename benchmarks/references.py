"""Six real problems, and the posteriors that long runs of other methods give for them.

docs/benchmarks.md names their sources. The tables of the last four are not part of the project.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import Job

import torchda as da
from torchda.cli.config import with_own_experiment

PROBLEMS = Path(__file__).parent / "problems"
TABLES = Path(__file__).parents[2] / "shared" / "data" / "problems"
Reference = Mapping[str, tuple[float, float]]  # Each variable's mean and standard deviation.


def worst_errors(reference: Reference, draws: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """The largest error of a mean, in reference standard deviations, and the largest relative error of a spread."""
    means = [abs(draws[name].mean() - mean) / std for name, (mean, std) in reference.items()]
    return float(np.max(means)), float(
        np.max([abs(draws[name].std() / std - 1) for name, (_, std) in reference.items()])
    )


@dataclass(frozen=True)
class Problem:
    name: str
    reference: Reference
    built_in: str | None = None
    logarithms: bool = False  # Whether the reference is of the variables' decimal logarithms.

    @property
    def available(self) -> bool:
        return self.built_in is not None or (TABLES / self.name).is_dir()

    def job(self, overrides: str = "filter=smc") -> Job:
        experiment = self.built_in or PROBLEMS / f"{self.name}.yaml"
        return Job(f"{with_own_experiment(f'experiment={experiment}')} {overrides}")

    def draws(self, result: da.Result) -> dict[str, np.ndarray]:
        samples = result.to_xarray()["posterior_samples"].isel(run=0)
        draws = {name: samples.sel(variable=name).to_numpy() for name in result.summary()["parameters"]}
        return {name: np.log10(values) for name, values in draws.items()} if self.logarithms else draws

    def errors(self, result: da.Result, starts: bool = True) -> tuple[float, float]:
        """As `worst_errors`. A state's reference is of its start, which only a smoother estimates."""
        draws, first = self.draws(result), result.to_xarray().isel(run=0, time=0)
        for name in self.reference.keys() - draws.keys() if starts else ():
            mean, std = (float(first[f"smoothed_{moment}"].sel(variable=name)) for moment in ("mean", "std"))
            draws[name] = np.array([mean - std, mean + std])
        return worst_errors({name: self.reference[name] for name in self.reference.keys() & draws.keys()}, draws)


def _times(factor: float, reference: Reference) -> Reference:
    return {name: (factor * mean, factor * std) for name, (mean, std) in reference.items()}


RATES = {"alpha": (0.547, 0.063), "beta": (0.0277, 0.0042), "gamma": (0.800, 0.089), "delta": (0.0241, 0.0035)}
PELTS = {"hare": (34.04, 2.92), "lynx": (5.94, 0.53), "hare_noise": (0.248, 0.043), "lynx_noise": (0.251, 0.044)}
ISOMERS = {"k1": (5.928, 0.050), "k2": (2.963, 0.049), "k3": (2.07, 0.32), "k4": (27.5, 2.5), "k5": (3.98, 0.91)}
DIMERS = {"deg": (-1.56, 0.09), "exp_hom": (-2.22, 0.17), "imp_het": (-1.79, 0.06), "phos": (4.21, 0.05)}

FLU = Problem("flu", {"beta": (1.671, 0.027), "gamma": (0.445, 0.017)}, "school_flu")
LYNX = Problem("lynx and hare", RATES | PELTS, "lynx_hare_noise")
PINENE = Problem("pinene", _times(1e-5, ISOMERS))
NILE = Problem("nile", {"q": (41.2, 15.3), "r": (122.6, 12.5)})
PERELSON = Problem("perelson", _times(np.log10(np.e), {"c": (0.544, 0.348), "delta": (-1.03, 1.88)}), logarithms=True)
BOEHM = Problem("boehm", DIMERS, logarithms=True)
ALL = FLU, LYNX, PINENE, NILE, PERELSON, BOEHM
