"""Recovers the conductivity along a heated rod from five thermometers."""

import torch
from torch.distributions import Normal

import torchda as da

POINTS, MODES = 19, 4
spacing = 1 / (POINTS + 1)
between = (torch.arange(POINTS + 1) + 0.5) * spacing
modes = da.karhunen_loeve(between, lambda a, b: 0.1 * torch.exp(-((a - b) / 0.4).square()), MODES)


def rod(t, x, p):
    end = torch.zeros_like(x.u[:1])
    flux = torch.exp(p.modes @ p.z) * torch.cat([end, x.u, end]).diff()
    return {"u": flux.diff() / spacing**2 + 10.0}


model = da.Model(rod, {"u": torch.zeros(POINTS)}, {"z": Normal(torch.zeros(MODES), 1.0), "modes": modes})
steps = da.Integrator("crank_nicolson", 0.005)  # An explicit step would have to be ten times shorter.
thermometers = {"u": da.Sensor("u[1::4]", noise=0.005)}
observations = da.simulate(model, thermometers, 0.03 * torch.arange(1, 11), integrator=steps)
result = da.assimilate(model, observations, da.filters.ESMDA(100), integrator=steps)

last = result.to_xarray().isel(run=0, time=-1, variable=slice(POINTS, None))
fields, true = (torch.exp(torch.tensor(z.values) @ modes.T) for z in (last.posterior_samples, last.truth))
for place in range(0, POINTS + 1, 3):
    found = fields[:, place]
    print(f"at {between[place]:.3f}: {found.mean():.3f} ± {found.std():.3f}, truly {true[place]:.3f}")
