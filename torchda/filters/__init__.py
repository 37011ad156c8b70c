"""The filters and smoothers."""

from torchda.filters.ensemble.denkf import DEnKF
from torchda.filters.ensemble.enkf import EnKF
from torchda.filters.ensemble.enkf_n import EnKFN
from torchda.filters.ensemble.enks import EnKS
from torchda.filters.ensemble.esmda import ESMDA
from torchda.filters.ensemble.etkf import ETKF
from torchda.filters.ensemble.free import FreeRun
from torchda.filters.ensemble.ienks import IEnKS
from torchda.filters.ensemble.letkf import LETKF
from torchda.filters.ensemble.nn_enkf import NeuralEnKF
from torchda.filters.ensemble.particle import ParticleFilter

__all__ = [
    "DEnKF",
    "ESMDA",
    "ETKF",
    "EnKF",
    "EnKFN",
    "EnKS",
    "FreeRun",
    "IEnKS",
    "LETKF",
    "NeuralEnKF",
    "ParticleFilter",
]
