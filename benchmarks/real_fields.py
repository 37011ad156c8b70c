"""letkf and its hybrid on real fields with a fitted emulator, beside rivals in plain NumPy.

python benchmarks/real_fields.py [A1B] [E1] [ostia] [--seeds 5]
"""

import argparse

import numpy as np
import pandas as pd
import torch
from real_fields_numpy import FIELDS, MEMBERS, NOISE, RADIUS, RIVALS, Experiment

import torchda as da

HYBRID = 0.5


def on_grid(experiment, values, fill=np.nan):
    grid = np.full((*values.shape[:-1], *experiment.valid.shape), fill)
    grid[..., experiment.valid] = values
    return grid


def model_of(experiment):
    mean, modes = (
        torch.tensor(on_grid(experiment, own, 0.0)) for own in (experiment.training.mean(0), experiment.modes)
    )
    modes, propagator = modes.flatten(1), torch.tensor(experiment.propagator)

    def emulate(t, x, p):
        return {"T": mean + ((x.T - mean).flatten() @ modes.T @ propagator @ modes).reshape(mean.shape)}

    first = experiment.field[: len(experiment.training)][-MEMBERS:]
    noise = da.Covariance(samples=on_grid(experiment, experiment.residuals))
    return da.Model(emulate, {"T": da.Samples(first)}, process_noise={"T": noise}, time_step=1.0)


def filters_of(experiment):
    climate = {"T": da.Covariance(samples=on_grid(experiment, experiment.training))}
    return {
        "letkf": da.filters.LETKF(MEMBERS, radius=RADIUS),
        "hybrid": da.filters.LETKF(MEMBERS, radius=RADIUS, hybrid=HYBRID),
        "hybrid, static from the climate": da.filters.LETKF(MEMBERS, radius=RADIUS, hybrid=HYBRID, static=climate),
        "letkf, adaptive": da.filters.LETKF(MEMBERS, radius=RADIUS, inflation="adaptive"),
        "hybrid, adaptive": da.filters.LETKF(MEMBERS, radius=RADIUS, hybrid=HYBRID, inflation="adaptive"),
    }


def scores(experiment, model, filter, seed):
    """torchda's own, which must equal the rivals' formula on its means and spreads."""
    times, places = experiment.field.time.to_numpy()[len(experiment.training) :], np.argwhere(experiment.valid)
    table, sensors = {"time": times}, {}
    for name, (cells, values) in zip(("used", "withheld"), experiment.stations(seed), strict=True):
        sensors[name] = da.Sensor([f"T[{i},{j}]" for i, j in places[cells]], NOISE, assimilate=name == "used")
        table |= {f"{name}[{number}]": column for number, column in enumerate(values.T)}
    observations = da.read_observations(table, sensors)
    result = da.assimilate(model, observations, filter, start=times[0] - 1, seed=seed, truth=experiment.field)
    own = [result.summary()["scores"][name]["mean"] for name in ("rmse_analysis", "withheld_coverage_90_analysis")]
    moments = (result.field("T")[f"analysis_{name}"].to_numpy()[0][:, experiment.valid] for name in ("mean", "std"))
    np.testing.assert_allclose(own, experiment.scores(*moments, seed), rtol=1e-4)
    return own


def compared(name, seeds):
    experiment, found = Experiment.of(name), {}
    for label, rival in RIVALS.items():
        runs = (map(np.array, zip(*rival(experiment, seed), strict=True)) for seed in range(seeds))
        found[label] = [experiment.scores(*moments, seed) for seed, moments in enumerate(runs)]
    model = model_of(experiment)
    for label, filter in filters_of(experiment).items():
        found[label] = [scores(experiment, model, filter, seed) for seed in range(seeds)]
    errors, coverage = (pd.DataFrame({label: np.array(own)[:, n] for label, own in found.items()}) for n in (0, 1))
    table = {"RMSE, K": errors.mean(), "coverage": coverage.mean()}
    for rival in ("NumPy LETKF", "static"):
        differences = errors.sub(errors[rival], axis=0)
        table |= {f"minus {rival}": differences.mean(), f"its standard error ({rival})": differences.sem()}
    return pd.DataFrame(table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fields", nargs="*", default=list(FIELDS))
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    for name in arguments.fields:
        print(f"{name}\n{compared(name, arguments.seeds).round(3).to_string()}\n")


if __name__ == "__main__":
    main()
