"""Learning Lorenz-96 through the filter: its coefficients, a missing term, and the cost of a gradient."""

import argparse
import time
from functools import partial

import numpy as np
import torch
from common import header, row
from torch import nn
from torch.distributions import Normal

import torchda as da
from torchda.models.systems.lorenz96 import local_quadratic, lorenz96

COEFFICIENTS = torch.tensor([8.0, 0, 0, -1, 0, 0, 0, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1, 0])
SENSORS, ROWS, TEST_ROWS = {"x": da.Sensor("x", 1.0)}, 1200, 2000
RK4 = da.Integrator("rk4", 0.05)


def model_of(rhs, parameters=None, size=40, **options) -> da.Model:
    return da.Model(rhs, {"x": Normal(torch.full((size,), 2.3), 3.6)}, parameters, period=size, **options)


def record(rows: int, seed: int, size: int = 40, runs: int = 1) -> da.Observations:
    truth, times = model_of(lorenz96, {"forcing": 8.0}, size), 0.05 * np.arange(1, rows + 1)
    return da.simulate(truth, SENSORS, times, seed=seed, runs=runs, integrator=da.Integrator("rk4", 0.01))


def processor_seconds(action):
    start = time.process_time()
    return action(), time.process_time() - start


def with_network(network: nn.Module, **options) -> da.Model:
    """The advection is known, and the forcing and the damping are not."""

    def rates(t, x, p):
        missing = network(x.x) if isinstance(network[0], nn.Conv1d) else network(x.x[:, None])[:, 0]
        return {"x": (x.x.roll(-1) - x.x.roll(2)) * x.x.roll(1) + missing}

    return model_of(rates, **options)


def pointwise() -> nn.Module:
    return nn.Sequential(nn.Linear(1, 16), nn.GELU(), nn.Linear(16, 1))


def convolution() -> nn.Module:
    return nn.Sequential(nn.Conv1d(1, 16, 5, padding=2, padding_mode="circular"), nn.Tanh(), nn.Conv1d(16, 1, 1))


def coefficients(seeds) -> None:
    header("seed", "error of the forcing", "largest other error", "noise level", "seconds")
    for seed in seeds:
        model = model_of(local_quadratic, {"coefficients": Normal(torch.zeros(18), 1.0)})
        trained, seconds = processor_seconds(partial(da.train_model, model, record(ROWS, seed), seed=seed))
        errors, level = (trained.values["coefficients"] - COEFFICIENTS).abs(), trained.values["process_noise_x"]
        row(seed, f"{errors[0]:.3f}", f"{errors[1:].max():.3f}", f"{level:.3f}", f"{seconds:.0f}")


def network(seeds, cases=((pointwise, 1), (convolution, 1), (convolution, 4))) -> None:
    """Each case is a network, and the number of records that it is trained on."""
    test = record(TEST_ROWS, 100)

    def error(model: da.Model) -> float:
        result = da.assimilate(model, test, da.filters.EnKFN(50), integrator=RK4, burn_in=5, check=False)
        return result.summary()["scores"]["rmse_analysis"]["mean"]

    true = error(model_of(lorenz96, {"forcing": 8.0}))
    header("network", "records", "seed", "error", "of the true model", "excess", "seconds")
    for make, runs in cases:
        for seed in seeds:
            torch.manual_seed(seed)
            training = partial(da.train_model, with_network(make()), record(ROWS, seed, runs=runs), seed=seed)
            trained, seconds = processor_seconds(training)
            own = error(trained)
            row(make.__name__, runs, seed, f"{own:.3f}", f"{true:.3f}", f"{own / true - 1:.0%}", f"{seconds:.0f}")


def gradient(_) -> None:
    """Through 10 rows with 200 variables."""
    observations, noise = record(10, 0, 200), {"size": 200, "process_noise": {"x": 0.3}}
    given = COEFFICIENTS.double().requires_grad_()
    models = {
        "18 coefficients": model_of(local_quadratic, {"coefficients": given}, **noise),
        "a convolution": with_network(convolution(), **noise),
    }

    def evaluate(model, filter, with_gradient: bool) -> None:
        with torch.set_grad_enabled(with_gradient):
            total = da.log_likelihood(model, observations, filter, integrator=RK4)
            if with_gradient:
                total.sum().backward()

    header("unknowns", "filter", "likelihood, ms", "with its gradient, ms", "ratio")
    for name, model in models.items():
        for filter in (da.filters.EnKF(50), da.filters.ETKF(50), da.filters.LETKF(50)):
            rounds = [
                [processor_seconds(partial(evaluate, model, filter, own))[1] for own in (False, True)] for _ in range(4)
            ]
            value, both = np.min(rounds, 0)
            row(name, type(filter).__name__, f"{1e3 * value:.0f}", f"{1e3 * both:.0f}", f"{both / value:.1f}")


def main() -> None:
    parts = {"coefficients": coefficients, "network": network, "gradient": gradient}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    given = parser.parse_args()
    for name in [given.part] if given.part else parts:
        parts[name](given.seeds)


if __name__ == "__main__":
    main()
