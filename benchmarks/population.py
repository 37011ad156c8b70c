"""A population with no filter named: theophylline in twelve subjects, against long Gibbs chains. It takes minutes.

The table (Boeckmann, Sheiner and Beal, 1994; `Theoph` in R's `datasets`) is not part of the project. It has the
columns Subject, Wt, Dose, Time and conc.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from common import header, row
from references import TABLES
from torch.distributions import HalfNormal, Normal

import torchda as da

# Each population parameter's posterior mean and standard deviation.
REFERENCE = {
    "log_ka": (0.458, 0.229),
    "log_cl": (1.012, 0.101),
    "log_v": (3.453, 0.055),
    "spread_ka": (0.744, 0.197),
    "spread_cl": (0.314, 0.091),
    "spread_v": (0.162, 0.054),
    "noise": (0.708, 0.052),
}
LOG_EVIDENCE = -198.28


def volume(p: Any) -> torch.Tensor:
    return torch.exp(p.log_v + p.spread_v * p.own_v)


def rates(t: Any, x: Any, p: Any) -> dict[str, torch.Tensor]:
    absorbed = torch.exp(p.log_ka + p.spread_ka * p.own_ka) * x.gut
    cleared = torch.exp(p.log_cl + p.spread_cl * p.own_cl) / volume(p) * x.centre
    return {"gut": -absorbed, "centre": absorbed - cleared}


def population() -> da.Model:
    means = {"log_ka": Normal(0.0, 2.0), "log_cl": Normal(1.0, 2.0), "log_v": Normal(3.0, 2.0)}
    spreads = {f"spread_{name}": HalfNormal(1.0) for name in ("ka", "cl", "v")}
    own = {f"own_{name}": Normal(0.0, 1.0) for name in ("ka", "cl", "v")}
    return da.Model(
        rates, {"gut": 0.0, "centre": 0.0}, means | spreads | {"noise": HalfNormal(2.0)} | own, per_group=own
    )


def subjects(file: Path) -> da.Observations:
    table = pd.read_csv(file)
    table["amount"] = table.Dose * table.Wt * (table.Time == 0)
    sensors = {"conc": da.Sensor(lambda t, x, p: x.centre / volume(p), da.noise.Gaussian("noise"))}
    inputs = {"amount": da.Input(adds_to="gut")}
    return da.read_observations(table, sensors, time="Time", group="Subject", inputs=inputs)


def report(summary: dict[str, Any]) -> None:
    header("parameter", "mean", "spread", "reference", "error of the mean, in standard deviations", "of the spread")
    for name, (mean, std) in REFERENCE.items():
        found = summary["parameters"][name]
        errors = f"{(found['mean'] - mean) / std:+.2f}", f"{found['std'] / std - 1:+.0%}"
        row(name, f"{found['mean']:.3f}", f"{found['std']:.3f}", f"{mean} ± {std}", *errors)
    evidence = summary["diagnostics"]["log_evidence"]["mean"]
    print(f"\n{summary['filter']} gives the log evidence {evidence:.2f}, where {LOG_EVIDENCE} belongs.")
    print("Warnings:", [warning["message"] for warning in summary["warnings"]] or "none")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=TABLES / "theophylline", help="holds data.csv")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    observations, began = subjects(options.folder / "data.csv"), time.process_time()
    summary = da.assimilate(population(), observations, seed=options.seed).summary()
    report(summary)
    print(f"It took {time.process_time() - began:.0f} s of CPU time.", summary.get("sampler", ""))


if __name__ == "__main__":
    main()
