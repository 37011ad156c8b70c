"""Bases, products and moments against chaospy and closed forms."""

import itertools
import math

import chaospy
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchda.polynomials.basis import HERMITE, LEGENDRE, basis_of, multi_indices, term_count
from torchda.polynomials.nodes import quadrature_nodes, regression_nodes, sparse_grid, sparse_nodes

pytestmark = pytest.mark.filterwarnings("ignore:::numpoly", "ignore:::chaospy", "ignore:'where' used without")
MIXED = (HERMITE, LEGENDRE, HERMITE)
LAW = chaospy.J(chaospy.Normal(0, 1), chaospy.Uniform(-1, 1), chaospy.Normal(0, 1))


def theirs(basis):
    """chaospy's orthonormal polynomials, in our order."""
    single = [chaospy.generate_expansion(basis.degree, law, normed=True) for law in LAW]
    factors = [[poly(germ) for poly in polys] for polys, germ in zip(single, chaospy.variable(3), strict=True)]
    return chaospy.polynomial([math.prod(f[n] for f, n in zip(factors, index, strict=True)) for index in basis.indices])


@given(st.integers(1, 4), st.integers(1, 7), st.sampled_from(["total", "hyperbolic"]))
def test_index_sets_are_what_their_definition_says(germs, degree, kind):
    rule = sum if kind == "total" else lambda index: math.prod(n + 1 for n in index) - 1
    expected = [index for index in itertools.product(range(degree + 1), repeat=germs) if rule(index) <= degree]
    listed = multi_indices(germs, degree, kind)
    assert sorted(map(tuple, listed.tolist())) == expected
    assert term_count(germs, degree, kind) == len(expected)
    assert (np.diff(listed.sum(1)) >= 0).all()
    assert np.array_equal(listed[1 : 1 + germs], np.eye(germs))


def test_the_sizes_that_the_papers_give():
    assert (term_count(3, 8, "hyperbolic"), term_count(3, 8)) == (44, 165)
    basis = basis_of((HERMITE,) * 6, 3)
    assert (basis.terms, len(basis.products)) == (84, 3598)


@pytest.mark.parametrize(("degree", "kind"), [(3, "total"), (5, "hyperbolic")])
def test_values_and_triple_products_agree_with_chaospy(degree, kind):
    basis = basis_of(MIXED, degree, kind)
    nodes, weights = chaospy.generate_quadrature(2 * degree, LAW, rule="gaussian")
    values, table = theirs(basis)(*nodes), basis.products
    np.testing.assert_allclose(basis.design(nodes.T.copy()), values.T, rtol=1e-8, atol=1e-8)
    dense = np.zeros((basis.terms,) * 3)
    dense[table.left.array, table.right.array, table.target.array] = table.weight.array
    np.testing.assert_allclose(dense, np.einsum("iq,jq,kq,q->ijk", values, values, values, weights), atol=1e-8)
    a, b = np.random.default_rng(0).normal(size=(2, 4, basis.terms, 5))
    np.testing.assert_allclose(table(torch.tensor(a), torch.tensor(b)), np.einsum("eib,ejb,ijk->ekb", a, b, dense))


def test_moments_and_sobol_indices_agree_with_chaospy():
    basis = basis_of(MIXED, 2)
    coefficients = np.random.default_rng(1).normal(size=basis.terms)
    polynomial = chaospy.sum(theirs(basis) * coefficients)
    assert chaospy.E(polynomial, LAW) == pytest.approx(coefficients[0])
    assert chaospy.Var(polynomial, LAW) == pytest.approx(np.square(coefficients[1:]).sum())
    alone, in_all = basis.sobol_indices(torch.tensor(coefficients)[:, None])
    np.testing.assert_allclose(alone[:, 0], chaospy.Sens_m(polynomial, LAW))
    np.testing.assert_allclose(in_all[:, 0], chaospy.Sens_t(polynomial, LAW))


def test_a_sparse_grid_is_exact_up_to_its_degree_and_no_further():
    points, weights = sparse_grid(MIXED, 2)
    errors = {
        tuple(index): abs(weights @ np.prod(points**index, 1) - LAW.mom(index))
        for index in multi_indices(3, 6).tolist()
    }
    assert max(error for index, error in errors.items() if sum(index) <= 5) < 1e-10
    assert errors[2, 2, 2] > 0.1


@pytest.mark.parametrize(("make", "error"), [(quadrature_nodes, 1e-6), (sparse_nodes, 2e-4), (regression_nodes, 3e-4)])
def test_nodes_give_the_expansion_of_an_exponential(make, error):
    basis = basis_of(MIXED, 3)
    argument = torch.zeros(1, basis.terms, 1, dtype=torch.float64)
    argument[0, 1] = 0.2
    expected = [math.exp(0.02) * 0.2**i / math.factorial(i) ** 0.5 * (j + k == 0) for i, j, k in basis.indices.tolist()]
    nodes = make(basis)
    np.testing.assert_allclose(nodes.fit(nodes.values(argument).exp())[0, :, 0], expected, atol=error)
