"""The Taylor coefficients of a flow against daceypy's."""

import numpy as np
import pytest
import torch
from problems import normal

import torchda as da
from torchda.models.systems.lorenz96 import lorenz96
from torchda.observations.sensors import SensorSet
from torchda.polynomials.taylor import Taylor
from torchda.solve.flows import TaylorFlow
from torchda.solve.integrator import Interval, Plan
from torchda.solve.lifting import on_taylor

CENTRES, ORDER, SPREAD = np.array([[8.0, 8.0, 8.01, 8.0], [1.0, -3.0, 6.0, 2.5]]), 3, 0.1


def by_daceypy(centre, indices, steps):
    """The 3/8 rule up to time 0.5."""
    dace, h = pytest.importorskip("daceypy"), 0.5 / steps
    dace.DA.init(ORDER, 4)

    def rates(x):
        return dace.array([(x[(i + 1) % 4] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(4)])

    x = centre + SPREAD * dace.array.identity(4)
    for _ in range(steps):
        first = rates(x)
        second = rates(x + h / 3 * first)
        third = rates(x + h * (second - first / 3))
        x = x + h / 8 * (first + 3 * (second + third) + rates(x + h * (first - second + third)))
    return [[component.getCoefficient(row) for component in x] for row in indices.tolist()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("integrator", "steps", "tolerance"),
    [
        (da.Integrator("rk4", 0.02, fused=False), 25, 1e-12),
        (da.Integrator("rk4", 0.02, fused=True), 25, 1e-12),
        (da.Integrator("dopri8", 0.5, rtol=1e-12, fused=False), 1000, 1e-8),
    ],
    ids=["torch", "kernel", "adaptive"],
)
def test_the_lorenz96_flow_has_daceypys_coefficients(integrator, steps, tolerance):
    model, algebra = da.Model(lorenz96, {"x": normal(CENTRES[0], 1.0)}, {"forcing": 8.0}), Taylor(4, ORDER)
    expected = [by_daceypy(centre, algebra.indices, steps) for centre in CENTRES]
    sensors = SensorSet(model, {"x": da.Sensor("x", 1.0)}, 0.0)
    flow = TaylorFlow(Plan(model, integrator), sensors, algebra, algebra, on_taylor, len(CENTRES))
    start = np.zeros((len(CENTRES), algebra.terms, 4))
    start[:, 0], start[:, 1:5] = CENTRES, SPREAD * algebra.indices[1:5]
    found = algebra.from_hermite(flow(torch.from_numpy(start), Interval(0.0, 0.5)))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
