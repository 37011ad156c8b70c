"""Makes a model's function act on expansions."""

from functools import partial

import torch
from torch import Tensor

from torchda.models.functions import MemberFunction
from torchda.polynomials.basis import Basis
from torchda.polynomials.nodes import Nodes, quadrature_nodes
from torchda.polynomials.taylor import SMOOTH, Taylor
from torchda.solve.kernels.digest import digest
from torchda.solve.kernels.memo import remembered
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.tape import Player, Tape, faithful
from torchda.solve.kernels.trace import trace
from torchda.solve.series.solver import as_rows, from_rows
from torchda.solve.series.tangent import Tangent
from torchda.solve.system import Rates

SPELLINGS = {"maximum": "maximum (or clamp, relu)", "minimum": "minimum (or clamp)", "remainder": "%"}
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
