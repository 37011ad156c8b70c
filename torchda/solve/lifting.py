"""Makes a model's function act on truncated polynomials: chaos expansions and Taylor series.

Coefficients are integrated as (variables · terms, batch), with each variable's terms in consecutive rows.
"""

from functools import partial

import torch
from torch import Tensor

from torchda.models.functions import MemberFunction
from torchda.polynomials.basis import Basis
from torchda.polynomials.nodes import Nodes, quadrature_nodes
from torchda.polynomials.taylor import SMOOTH, Taylor
from torchda.solve.kernels.cache import remembered
from torchda.solve.kernels.program import Untraceable, digest
from torchda.solve.kernels.tape import Player, Tape, faithful
from torchda.solve.kernels.trace import trace
from torchda.solve.system import Rates

DISAGREEMENT = 0.01  # As a share of the largest slope, beyond which a derivative has been lost on the way.

SPELLINGS = {"maximum": "maximum (or clamp, relu)", "minimum": "minimum (or clamp)", "remainder": "%"}


class Tangent:
    """First-order Taylor arithmetic for what no tape can hold: by automatic differentiation, or differences."""

    def __init__(self, function: MemberFunction, terms: int) -> None:
        self.function, self.terms = function, terms
        self._slopes = self._derivatives if self._differentiable() else self._differences

    def __call__(self, t: Tensor, states: Tensor, parameters: Tensor, inputs: Tensor) -> Tensor:
        gradients = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(gradients):  # Inference mode has no derivatives.
            rows = torch.cat([states, parameters]).unflatten(0, (-1, self.terms))
            centre = rows[:, :1].repeat(1, self.terms - 1, 1).flatten(1)
            pair = self._slopes(t.clone(), centre, rows[:, 1:].flatten(1).clone(), inputs.clone())
        value, slopes = (part.unflatten(1, (self.terms - 1, -1)) for part in pair)
        return torch.cat([value[:, :1], slopes], 1).flatten(0, 1)

    def _at(self, t: Tensor, points: Tensor, inputs: Tensor) -> Tensor:
        split = self.function.model.state_size
        return self.function(t, points[:split], points[split:], inputs)

    def _derivatives(self, t: Tensor, centre: Tensor, directions: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The values and the slopes (outputs, columns), from points and directions (variables, columns)."""
        return torch.func.jvp(lambda points: self._at(t, points, inputs), (centre,), (directions,))[:2]

    def _differences(self, t: Tensor, centre: Tensor, directions: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Central ones. A direction is about a standard deviation long, which sets the step where the mean is zero."""
        reach = (directions.abs() / (centre.abs() + directions.abs())).nan_to_num(0).amax(0).detach()
        precision = torch.finfo(torch.float32 if self.function.single_precision else centre.dtype).eps
        steps = (precision ** (1 / 3) / reach).clamp_max(1.0)
        points = torch.cat([centre, centre + steps * directions, centre - steps * directions], 1)
        value, ahead, behind = self._at(t, points, inputs).chunk(3, 1)
        return value, (ahead - behind) / (2 * steps)

    def _differentiable(self) -> bool:
        """A trip through NumPy makes torch's derivative fail or, after `detach`, silently vanish."""
        with torch.inference_mode(False), torch.no_grad():
            trial, (time, inputs) = self.function.trial.T.clone(), self.function.trial_drive()
            arguments = time, trial, trial - trial.roll(1, 1), inputs
            try:
                derived = self._derivatives(*arguments)[1]
            except Exception:
                return False
            try:
                differences = self._differences(*arguments)[1]
            except Exception:
                return True
        wrong = (derived - differences).abs() > DISAGREEMENT * differences.nan_to_num(0, 0, 0).abs().amax(1, True)
        rounding = 1e-7 * differences.nan_to_num(0, 0, 0).abs().amax()
        return not (wrong & ((derived - differences).abs() > rounding)).all(1).any()


def as_rows(coefficients: Tensor, states: int) -> list[Tensor]:
    """(batch, terms, variables) as the states' and the parameters' rows."""
    return list(coefficients.permute(2, 1, 0).flatten(0, 1).contiguous().tensor_split([states * coefficients.shape[1]]))


def from_rows(rows: Tensor, terms: int) -> Tensor:
    """(..., variables · terms, batch) to (batch, ..., terms, variables)."""
    return rows.unflatten(-2, (-1, terms)).movedim(-1, 0).mT


SPELLINGS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


def _named(operations: list[str]) -> str:
    return ", ".join(f"'{SPELLINGS.get(name, name)}'" for name in operations)


def on_chaos(rhs: MemberFunction, basis: Basis) -> Player:
    """The stochastic Galerkin form of a polynomial right-hand side. Any other is `Untraceable`."""
    if rhs.model.logarithmic:
        raise Untraceable("it has variables on a log scale")
    tape = Tape(rhs)
    if tape.functions:
        raise Untraceable(f"it uses {_named(tape.functions)}")
    return faithful(Player(tape, basis), rhs)


def by_quadrature(rhs: MemberFunction, basis: Basis) -> Rates:
    """The Galerkin form of any right-hand side, on the update scale.

    The whole function is projected once, which is more accurate than projecting after each operation.
    """
    return partial(_projected, rhs, quadrature_nodes(basis), basis.terms)


def _projected(
    rhs: MemberFunction, nodes: Nodes, terms: int, t: Tensor, states: Tensor, parameters: Tensor, inputs: Tensor
) -> Tensor:
    model = rhs.model
    values = model.from_update_scale(nodes.values(from_rows(torch.cat([states, parameters]), terms)))
    rows = values.flatten(0, 1).T
    rates = rhs(t, rows[: model.state_size], rows[model.state_size :], inputs).T.unflatten(0, values.shape[:2])
    if chosen := [index for index in model.logarithmic if index < model.state_size]:
        rates[..., chosen] = rates[..., chosen] / values[..., chosen] if model.continuous else rates[..., chosen].log()
    return as_rows(nodes.fit(rates), model.state_size)[0]


def on_taylor(function: MemberFunction, algebra: Taylor) -> Player:
    """The function in Taylor arithmetic. One without a Taylor series is `Untraceable`."""

    def taped() -> Player:
        tape = Tape(function)
        if rough := [name for name in tape.functions if name not in SMOOTH]:
            raise Untraceable(f"it applies {_named(rough)} to an uncertain value")
        return faithful(Player(tape, algebra, algebra.apply), function)

    return remembered(function.model, (function.label, algebra.order), (digest(trace(function)), algebra), taped)


def linearised(function: MemberFunction, algebra: Taylor) -> Rates:
    """Any function to first order. Where it has kinks or jumps, the derivative is that of the branch it is on."""
    try:
        return on_taylor(function, algebra)
    except Untraceable:
        return Tangent(function, algebra.terms)
