"""Least orthogonal interpolation and basis pursuit, against answers known by other means."""

from itertools import combinations

import numpy as np
import pytest
from numpy.polynomial import hermite_e, legendre

from torchda.errors import InputError
from torchda.polynomials.basis import HERMITE, LEGENDRE, basis_of
from torchda.polynomials.scattered import basis_pursuit, least_interpolator


def test_in_one_input_it_is_lagranges_polynomial_cut_to_the_basis():
    points = np.array([-0.9, -0.4, 0.1, 0.5, 0.8])
    exact = legendre.legfit(points, np.exp(points), 4) / np.sqrt(2 * np.arange(5) + 1)
    for degree, expected in ((2, exact[:3]), (6, [*exact, 0, 0])):
        found = least_interpolator(points[:, None], basis_of((LEGENDRE,), degree)) @ np.exp(points)
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_normal_inputs_on_a_line_give_a_polynomial_along_that_line():
    """No quadratic basis is solvable there. The Gaussian measure is the same in every direction."""
    rng, basis, direction = np.random.default_rng(0), basis_of((HERMITE, HERMITE), 4), np.array([0.6, 0.8])
    along, elsewhere = np.array([-1.5, -0.3, 0.4, 1.0, 2.0]), rng.normal(size=(20, 2))
    found = least_interpolator(along[:, None] * direction, basis) @ np.sin(along)
    exact = hermite_e.hermeval(elsewhere @ direction, hermite_e.hermefit(along, np.sin(along), 4))
    np.testing.assert_allclose(basis.design(elsewhere) @ found, exact, atol=1e-10)


def test_a_tensor_grid_gives_the_tensor_product_and_repeated_points_are_averaged():
    basis = basis_of((LEGENDRE, LEGENDRE), 2)
    points = np.array([[-0.5, 0.1], [-0.5, 0.9], [0.7, 0.1], [0.7, 0.9], [0.7, 0.9]])
    values = 2 + points[:, 0] + 3 * points.prod(1) + [0, 0, 0, 0.5, -0.5]
    found = dict(zip(map(tuple, basis.indices.tolist()), least_interpolator(points, basis) @ values, strict=True))
    exact = {(0, 0): 2, (1, 0): 3**-0.5, (0, 1): 0, (2, 0): 0, (1, 1): 1, (0, 2): 0}
    assert found == pytest.approx(exact, abs=1e-12)


def test_one_point_gives_a_constant():
    np.testing.assert_allclose(least_interpolator(np.array([[0.3]]), basis_of((HERMITE,), 2)), [[1], [0], [0]])


def test_points_that_take_too_high_a_degree_are_refused():
    points = np.linspace(-1, 1, 12)[:, None] * np.ones(20)
    with pytest.raises(InputError, match="close to a curve.*collocation=auto"):
        least_interpolator(points, basis_of((LEGENDRE,) * 20, 2))


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_basis_pursuit_finds_the_best_of_all_vertices(scale):
    rng = np.random.default_rng(0)
    design, values = rng.normal(size=(3, 7)), rng.normal(size=3)
    vertices = np.zeros((35, 7))
    for vertex, support in zip(vertices, map(list, combinations(range(7), 3)), strict=True):
        vertex[support] = np.linalg.solve(design[:, support], values)
    best = vertices[np.abs(vertices).sum(1).argmin()]
    np.testing.assert_allclose(basis_pursuit(design, scale * values) / scale, best, atol=1e-9)


def test_it_recovers_a_sparse_expansion_from_half_as_many_values_as_terms():
    design = basis_of((LEGENDRE,) * 6, 3).design(np.random.default_rng(0).uniform(-1, 1, (42, 6)))
    exact = np.zeros(84)
    exact[[0, 2, 11, 40, 83]] = [1.0, -0.3, 0.1, 0.02, -0.005]
    np.testing.assert_allclose(basis_pursuit(design, design @ exact), exact, atol=1e-8)


def test_values_that_nothing_fits_get_least_squares():
    points, values = np.linspace(0, 1, 9), np.random.default_rng(0).normal(size=9)
    np.testing.assert_allclose(basis_pursuit(np.vander(points, 3), values), np.polyfit(points, values, 2), atol=1e-9)
    assert not basis_pursuit(np.vander(points, 3), 0 * values).any()
    assert np.isnan(basis_pursuit(np.vander(points, 3), values * np.inf)).all()
