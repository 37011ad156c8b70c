"""The ways of stepping, in torch. Only this table knows their names."""

from torchda.solve.solver import Stepper
from torchda.solve.steppers.dormand_prince import Auto, Dopri5, Dopri8
from torchda.solve.steppers.exponential import ETDRK4
from torchda.solve.steppers.fixed import RK4
from torchda.solve.steppers.implicit import CrankNicolson, SemiImplicit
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
