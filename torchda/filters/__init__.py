"""The filters and smoothers."""

from torchda.filters.bgnmk import BGNMK
from torchda.filters.chaos import GNPCTU, PCSKF, PCTU, SRPCU
from torchda.filters.enkf import ETKF, LETKF, DEnKF, EnKF, EnKFN, EnKS
from torchda.filters.free import FreeRun
from torchda.filters.gpc_particle import GPCParticleFilter
from torchda.filters.iterative import ESMDA, IEnKS
from torchda.filters.kalman import EKF, UKF
from torchda.filters.learned.filter import LearnedFilter
from torchda.filters.lnetf import LNETF
from torchda.filters.neural.chaos import NeuralPCE
from torchda.filters.neural.filters import LocalNeuralTransport, NeuralEnKF, NeuralTransport
from torchda.filters.neural.polynomial import PolynomialEnKF
from torchda.filters.particle import ParticleFilter
from torchda.filters.serial import EAKF, RHF
from torchda.filters.smc import SMC
from torchda.filters.taylor import DAHO, HOPUF, HOPUFG
from torchda.filters.variational.filters import Var3D, Var4D

__all__ = [
    "BGNMK",
    "DAHO",
    "DEnKF",
    "EAKF",
    "EKF",
    "ESMDA",
    "ETKF",
    "EnKF",
    "EnKFN",
    "EnKS",
    "FreeRun",
    "GNPCTU",
    "GPCParticleFilter",
    "HOPUF",
    "HOPUFG",
    "IEnKS",
    "LETKF",
    "LNETF",
    "LearnedFilter",
    "LocalNeuralTransport",
    "NeuralEnKF",
    "NeuralPCE",
    "NeuralTransport",
    "PCSKF",
    "PCTU",
    "ParticleFilter",
    "PolynomialEnKF",
    "RHF",
    "SMC",
    "SRPCU",
    "UKF",
    "Var3D",
    "Var4D",
]
