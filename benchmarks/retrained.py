"""The three filters that retrain a network at each update, against the linear filter with as many members.

Every built-in experiment is a twin experiment here, cut to its first rows, of which the first fifth is not scored.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from common import Job, composed, header, row
from torch.distributions import Normal

import torchda as da
from torchda.cli.config import choices

RIVALS = {"nn_enkf": "enkf", "nn_transport": "enkf", "nn_local": "letkf"}
ROWS, RUNS = 60, 4
FEW_ROWS, MANY_RUNS = 20, 32  # A short record needs more runs.
LARGE = {"qg": (12, 1), "kolmogorov": (30, 1)}  # Their rows and runs.


def on_ring(name: str) -> da.Result:
    def ring(t, x, p):
        return {"u": torch.tanh(1.6 * (0.55 * x.u.roll(1) + 0.3 * x.u + 0.15 * x.u.roll(2)))}

    model = da.Model(ring, {"u": Normal(torch.zeros(32), 1.0)}, time_step=1.0, process_noise={"u": 0.45}, period=32)
    folded = da.Sensor(lambda t, x, p: (x.u[::2] - 0.3).abs(), 0.1, position=np.arange(0.0, 32, 2))
    twin = da.simulate(model, {"z": folded}, np.arange(1.0, 1 + ROWS), runs=RUNS)
    return da.assimilate(model, twin, Job(f"filter={name} filter.members=400").filter, check=False)


def on_experiment(experiment: str, name: str) -> da.Result:
    section = composed(f"experiment={experiment}")["observations"]
    rows, runs = min(section["count"] or FEW_ROWS, ROWS), RUNS
    rows, runs = LARGE.get(experiment, (rows, runs if rows > FEW_ROWS else MANY_RUNS))
    cut = f"observations.count={rows} burn_in={rows // 5 * section['interval']}" if section["count"] else "burn_in=0"
    twin = "observations.twin=true" if section["file"] else ""
    return Job(f"experiment={experiment} filter={name} runs={runs} {cut} {twin}").run()


def errors(run: Callable[[str], da.Result], names: list[str]) -> dict[str, float | str]:
    found: dict[str, float | str] = {}
    for name in names:
        try:
            found[name] = run(name).summary()["scores"]["rmse_analysis"]["mean"] or "lost"
        except da.InputError:
            found[name] = "refuses"
        except da.TorchdaError:
            found[name] = "lost"
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="*", default=["ring", *choices("experiment")])
    parser.add_argument("--filters", nargs="+", default=list(RIVALS), choices=list(RIVALS))
    given = parser.parse_args()
    header("experiment", *(f"{name} / {RIVALS[name]}" for name in given.filters))
    for experiment in given.experiments:
        run = on_ring if experiment == "ring" else partial(on_experiment, experiment)
        found, cells = errors(run, list({*given.filters, *map(RIVALS.get, given.filters)})), []
        for own, rival in ((found[name], found[RIVALS[name]]) for name in given.filters):
            numbers = isinstance(own, float) and isinstance(rival, float)
            cells.append(f"{own:.3g} / {rival:.3g} = {own / rival:.2f}" if numbers else f"{own:.7} / {rival:.7}")
        row(experiment, *cells)


if __name__ == "__main__":
    main()
