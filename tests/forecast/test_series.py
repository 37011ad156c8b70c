"""Tapes, played by torch and by the kernel, against the function itself."""

import numpy as np
import pytest
import torch
from problems import normal

import torchda as da
from torchda.models.functions import right_hand_side
from torchda.polynomials.basis import HERMITE, LEGENDRE, basis_of
from torchda.solve.flows import GalerkinFlow
from torchda.solve.integrator import Interval, Plan
from torchda.solve.lifting import by_quadrature, on_chaos

MIXING = torch.tensor([[0.1, -0.3, 0.2], [0.5, 0.0, -0.4], [0.3, 0.2, 0.1]], dtype=torch.float64)
QUADRATIC = {
    "linear": lambda t, x, p: {"x": -x.x},
    "certain": lambda t, x, p: {"x": torch.sin(t) * p.drive},
    "driven": lambda t, x, p: {"x": torch.where(t > 0.12, x.x * p.k, 1 - x.x) / (2 + p.drive) + torch.cos(t)},
    "ring": lambda t, x, p: {"x": (x.x.roll(-1) - x.x.roll(2)) * x.x.roll(1) - x.x**2 / p.known},
    "matrix": lambda t, x, p: {"x": MIXING @ x.x * x.x.mean() - torch.cat([x.x, torch.ones_like(x.x[:1])]).diff()},
}


@pytest.mark.parametrize("method", ["rk4", "dopri5"])
@pytest.mark.parametrize("name", QUADRATIC)
def test_torch_and_the_kernel_agree_with_projection_by_quadrature(name, method):
    model = da.Model(QUADRATIC[name], {"x": normal([0.0, 1.0, 2.0], 1.0)}, {"k": normal(0.0, 1.0), "known": 3.0})
    basis, rhs = basis_of((HERMITE, LEGENDRE), 2), right_hand_side(model, 0.0, ["drive"])
    start = 0.3 * torch.randn(11, basis.terms, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    results = []
    for rates, fused in (
        (by_quadrature(rhs, basis), False),
        (on_chaos(rhs, basis), False),
        (on_chaos(rhs, basis), True),
    ):
        plan = Plan(model, da.Integrator(method, 0.05, rtol=1e-9, fused=fused), 0.0, ["drive"])
        flow = GalerkinFlow(plan, basis, rates, 11)
        assert flow.fused == fused
        moved, path = flow.forecast(start, Interval(0.0, 0.3, (1.0,), (2.0,)))
        results.append(np.concatenate([moved.flatten(), path.mean.flatten(), path.std.flatten()]))
    for result in results[1:]:
        np.testing.assert_allclose(result, results[0], rtol=0, atol=1e-12 if method == "rk4" else 1e-7)


@pytest.mark.parametrize("options", [{}, {"dim": 0}, {"dim": 1}, {"n": 2}, {"n": 2, "dim": 0}])
def test_differences_of_a_field_are_traced_along_the_axis_that_torch_takes(options):
    def rates(t, x, p):
        return {"u": x.u.diff(**options).square().sum() - x.u}

    model = da.Model(rates, {"u": normal(np.zeros((3, 4)), 1.0)})
    field = torch.randn(3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    player, nothing = on_chaos(right_hand_side(model, 0.0), basis_of((HERMITE,), 1)), field.new_zeros(0, 1)
    constants = torch.stack([field.flatten(), field.new_zeros(12)], 1).reshape(-1, 1)
    found = player(field.new_zeros(()), constants, nothing, nothing[:, 0])[::2, 0]
    np.testing.assert_allclose(
        found, (np.square(np.diff(field, options.get("n", 1), options.get("dim", -1))).sum() - field).flatten()
    )
