"""Fits two noise levels by maximum likelihood, with gradients through the extended Kalman filter."""

import torch
from torch.distributions import Normal

import torchda as da


def problem(process, measurement):
    model = da.Model(
        lambda t, x, p: {"level": -0.2 * x.level}, {"level": Normal(0.0, 1.0)}, process_noise={"level": process}
    )
    return model, {"gauge": da.Sensor("level", noise=measurement)}


steps = da.Integrator("rk4", 1.0, fused=False)
observations = da.simulate(*problem(0.5, 0.3), times=range(1, 26), runs=40, integrator=da.Integrator("rk4", 0.1))
logarithms = torch.zeros(2, dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.LBFGS([logarithms], tolerance_change=1e-3, line_search_fn="strong_wolfe")


def loss():
    optimiser.zero_grad()
    model, sensors = problem(*logarithms.exp())
    value = -da.log_likelihood(model, observations, sensors=sensors, integrator=steps).mean()
    value.backward()
    return value


optimiser.step(loss)
print("process noise {:.3f}, measurement noise {:.3f}; the truth is 0.5 and 0.3".format(*logarithms.exp().tolist()))
