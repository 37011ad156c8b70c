"""One file for each way of stepping. Only this table knows their names."""

from torchda.solve.steppers.auto import Auto
from torchda.solve.steppers.base import Stepper
from torchda.solve.steppers.dormand_prince import Dopri5, Dopri8
from torchda.solve.steppers.exponential import ETDRK4
from torchda.solve.steppers.implicit import CrankNicolson, SemiImplicit
from torchda.solve.steppers.rk4 import RK4
from torchda.solve.steppers.rosenbrock import Rosenbrock

STEPPERS: dict[str, type[Stepper]] = {
    "auto": Auto,
    "rosenbrock": Rosenbrock,
    "rk4": RK4,
    "dopri5": Dopri5,
    "dopri8": Dopri8,
    "semi_implicit": SemiImplicit,
    "crank_nicolson": CrankNicolson,
    "etdrk4": ETDRK4,
}
