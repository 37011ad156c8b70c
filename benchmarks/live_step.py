"""The median seconds of a live `ekf` step on Lorenz-63, by whichever torchda is first on the path. For live.py."""

import time
import warnings

import numpy as np
from torch.distributions import Normal

import torchda as da


def lorenz63(t, x, p):
    return {"x": 10 * (x.y - x.x), "y": x.x * (28 - x.z) - x.y, "z": x.x * x.y - 8 / 3 * x.z}


def main() -> None:
    warnings.simplefilter("ignore")
    model = da.Model(lorenz63, {"x": Normal(1.5, 1.4), "y": Normal(-1.5, 1.4), "z": Normal(25.5, 1.4)})
    sensors, integrator = {name: da.Sensor(name, 1.4) for name in "xyz"}, da.Integrator("rk4", 0.01)
    da.Assimilator(model, sensors, da.filters.EKF(), integrator=da.Integrator("rk4", 0.01, fused=True))  # Compiles.
    twin = da.simulate(model, sensors, 0.25 * np.arange(1, 301), integrator=integrator)
    live, seconds = da.Assimilator(model, sensors, da.filters.EKF(), integrator=integrator), []
    for moment, values in zip(twin.times.tolist(), twin.values[0].tolist(), strict=True):
        began = time.perf_counter()
        live.step(moment, dict(zip("xyz", values, strict=True)))
        seconds.append(time.perf_counter() - began)
    print(np.median(seconds))


if __name__ == "__main__":
    main()
