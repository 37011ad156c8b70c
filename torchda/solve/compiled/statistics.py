"""The mean and spread of an ensemble, from those of its parts."""

import numpy as np


def merged(seen: np.ndarray, means: np.ndarray, squares: np.ndarray, members: int) -> tuple[np.ndarray, np.ndarray]:
    """From the parts' weights (runs, parts), and their means and sums of squares (runs, parts, steps, states)."""
    seen = seen[..., None, None]
    with np.errstate(all="ignore"):
        if seen.shape[1] == 1:
            total, mean, spread = seen[:, 0], means[:, 0], squares[:, 0]
        else:
            total = seen.sum(1)
            mean = (seen * means).sum(1) / total
            spread = (squares + seen * (means - mean[:, None]) ** 2).sum(1)
        return mean, np.sqrt(spread * (members / max(members - 1, 1) / total))


def summarised(trajectory: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One part's weight, mean and sum of squares. `trajectory` (steps, states, runs, members) is used up."""
    seen = weights.sum(1)
    if not weights.all():
        trajectory[:, :, weights == 0] = 0.0
    with np.errstate(all="ignore"):
        # Not by BLAS, whose sums depend on the number of threads.
        mean = np.einsum("tsrm,rm->tsr", trajectory, weights) / np.where(seen > 0, seen, 1.0)
        trajectory -= mean[..., None]
        squares = np.einsum("tsrm,rm->rts", np.square(trajectory, out=trajectory), weights)
    return seen, mean.transpose(2, 0, 1), squares
