"""The filters' linear algebra, where a prior is far wider than the noise or a batch is very large."""

import torch

from torchda.algebra import eigen


def test_a_batch_too_large_for_cusolver_is_decomposed_in_parts(monkeypatch):
    whole = torch.linalg.eigh

    def limited(matrix):
        assert matrix.shape[:-2].numel() < 32_000
        return whole(matrix)

    monkeypatch.setattr(torch.linalg, "eigh", limited)
    roots = torch.randn(3, 11_001, 2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    values, vectors = eigen(roots @ roots.mT)
    torch.testing.assert_close(vectors * values.unsqueeze(-2) @ vectors.mT, roots @ roots.mT)
