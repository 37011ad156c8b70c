"""Models that torchda can only call: a Python function of one member, or an outside program."""

from torchda.simulators.runner import Call, Failure, Runner
from torchda.simulators.simulator import Simulator

__all__ = ["Call", "Failure", "Runner", "Simulator"]
