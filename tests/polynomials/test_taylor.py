"""Taylor arithmetic against automatic differentiation, and its Gaussian moments against quadrature."""

import math

import numpy as np
import pytest
import torch
from numpy.polynomial.hermite_e import hermegauss
from problems import normal

import torchda as da
from torchda.models.functions import right_hand_side
from torchda.polynomials.taylor import BINARY, SMOOTH, Taylor
from torchda.solve.lifting import on_taylor

FUNCTIONS = {name: lambda a, b, name=name: getattr(torch, name)(a * b) for name in sorted(SMOOTH - set(BINARY))} | {
    "acosh": lambda a, b: torch.acosh(1 + a * b),
    "division": lambda a, b: (1 + a) / (a * b - 2) + 3 / b + a / 4,
    "whole powers": lambda a, b: (a - b) ** 3 + (a - b) ** -2 + a**0 + (a - 1.5) ** 17,
    "powers at zero": lambda a, b: (a - 0.5) ** 2 + (b - 0.75) ** 3.0,
    "power": lambda a, b: (a + b) ** 1.7,
    "pow": lambda a, b: a**b + 2**a,
    "hypot": torch.hypot,
    "atan2": lambda a, b: torch.atan2(a, -b),
}


def derivative(function, point, exponents):
    point = point.clone().requires_grad_()
    value = function(*point)
    for variable in np.repeat([0, 1], exponents):
        value = torch.autograd.grad(value + 0 * point.exp().sum(), point, create_graph=True)[0][variable]
    return value.item()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_coefficients_are_the_scaled_derivatives(name):
    function, algebra = FUNCTIONS[name], Taylor(2, 4)
    model = da.Model(
        lambda t, x, p: {"a": function(x.a, x.b), "b": 0.0}, {"a": normal(0.5, 0.01), "b": normal(0.7, 0.01)}
    )
    point, rows = torch.tensor([0.5, 0.75], dtype=torch.float64), torch.zeros(2, algebra.terms, dtype=torch.float64)
    rows[:, 0], rows[:, 1:3] = point, torch.from_numpy(algebra.indices[1:3].T.astype(float))
    rates, rows = on_taylor(right_hand_side(model, 0.0, []), algebra), rows.reshape(-1, 1)
    found = rates(point.new_zeros(()), rows, rows[:0], point[:0])[: algebra.terms, 0]
    expected = [derivative(function, point, row) / math.prod(map(math.factorial, row)) for row in algebra.indices]
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


def test_a_constant_stays_one_where_the_slope_is_infinite():
    assert not Taylor(2, 3).apply("sqrt", torch.zeros(1, 10, 1)).any()


@pytest.mark.parametrize(("germs", "order"), [(1, 15), (3, 1), (3, 4), (4, 3)])
def test_means_and_covariances_are_those_of_quadrature(germs, order):
    algebra, (nodes, weights) = Taylor(germs, order), hermegauss(order + 1)
    grid = np.indices([order + 1] * germs).reshape(germs, -1).T
    monomials = torch.randn(algebra.terms, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    values = (nodes[grid][:, None] ** algebra.indices).prod(2) @ monomials.numpy()
    weights, hermite = weights[grid].prod(1), algebra.to_hermite(monomials)
    np.testing.assert_allclose(hermite[0], np.average(values, 0, weights), rtol=1e-11)
    np.testing.assert_allclose(hermite[1:].T @ hermite[1:], np.cov(values.T, aweights=weights, ddof=0), rtol=1e-11)
    np.testing.assert_allclose(algebra.from_hermite(hermite), monomials, atol=1e-6 if order > 4 else 1e-12)
