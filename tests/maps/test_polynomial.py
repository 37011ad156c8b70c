import numpy as np
import torch

from torchda.algebra import cholesky
from torchda.filters.neural.regression import hermite_terms
from torchda.polynomials.basis import term_count


def test_terms_are_orthonormal_under_gauss_hermite_quadrature():
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    points, mass = np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1), np.outer(weights, weights).ravel() / (2 * np.pi)
    terms = hermite_terms(torch.from_numpy(points), 3).numpy()
    np.testing.assert_allclose(terms * mass @ terms.T, np.eye(term_count(2, 3)), atol=1e-12)


def test_a_singular_matrix_is_factorised_without_touching_its_neighbours():
    column = torch.tensor([[1e6], [1e-6], [0.0]], dtype=torch.float64)
    sound = torch.eye(3, dtype=torch.float64) + 0.5
    roots = cholesky(torch.stack([column @ column.T, sound, sound * torch.nan]))
    torch.testing.assert_close(roots[0] @ roots[0].T, column @ column.T, rtol=1e-9, atol=1e-100)
    assert torch.equal(roots[1], torch.linalg.cholesky(sound))
    assert roots[2].isnan().all()
