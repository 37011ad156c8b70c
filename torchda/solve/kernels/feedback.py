"""Which states can grow back from almost nothing, so that an error at the bottom of a trough comes back with them."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchda.solve.kernels.equations import Equations
from torchda.solve.kernels.graph import Varies, slopes


def regrowing(equations: Equations) -> np.ndarray:
    """True for states through which every such feedback passes.

    These are the states whose rate of loss changes, and those on a loop that passes through none of them.
    """
    number = {state: index for index, state in enumerate(equations.states)}
    reads, changing = np.zeros((len(number), len(number)), bool), np.zeros(len(number), bool)
    for index, (state, rate) in enumerate(zip(equations.states, equations.rates, strict=True)):
        own = slopes(rate, Varies.STATE)
        reads[index, [number[leaf] for leaf in own if leaf in number]] = True
        changing[index] = state in own and bool(own[state].varies)
    reads[changing] = False
    _, loops = connected_components(reads, connection="strong")
    return changing | (np.bincount(loops)[loops] > 1)
