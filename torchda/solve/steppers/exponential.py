"""Exponential time differencing: ETD-RK4 of Cox and Matthews (2002), for models whose linear part is stiff.

That part is found from the right-hand side, as small matrices for each wavenumber where a field is periodic.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np
import torch
from torch import Tensor

from torchda.devices import sent
from torchda.errors import TooLarge
from torchda.limits import require_memory
from torchda.models.calling import in_double
from torchda.models.functions import MemberFunction
from torchda.randomness import Stream, generator, uniform
from torchda.solve.solver import Stepper
from torchda.solve.steppers.implicit import Rates, responses
from torchda.solve.system import Field, System

PROBE = 1e-4  # As a share of a state's size. Cubic terms leave its square in the result.
MISMATCH = 1e-5  # The share of the linear part by which it may depart from being periodic.
FEW_ROWS = 256  # Up to here, states of unlike shapes share one matrix, which holds their coupling too.
MOST_DENSE = 2048  # The functions of a larger matrix would take minutes.
MATRICES = 20  # So many are held while those functions are found.

TAYLOR_TERMS, TAYLOR_REACH = 12, 0.25  # Exact to rounding for a matrix whose norm is below the second.


def product(left: Tensor, right: Tensor) -> Tensor:
    """Of matrices (batch or 1, wavenumbers, rows, columns). `@` would copy a shared one for each of the batch."""
    return left * right if left.shape[-1] == 1 else torch.einsum("bwij,bwjk->bwik", left, right)


@dataclass(frozen=True)
class Block:
    """Consecutive states, taken as `layers` fields on a periodic `grid`. Without a grid, each state is a layer.

    Each state has `terms` rows, which all take the same matrices.
    """

    first: int
    layers: int
    grid: tuple[int, ...]
    terms: int = 1

    @property
    def place(self) -> slice:
        return slice(self.first, self.first + self.layers * math.prod(self.grid))

    def modes(self, rows: Tensor) -> Tensor:
        """From all rows (rows, batch) to its own Fourier modes (batch, wavenumbers, layers, terms)."""
        own = rows[self.place.start * self.terms : self.place.stop * self.terms]
        return self.transformed(own.T.reshape(-1, self.layers, *self.grid, self.terms))

    def transformed(self, fields: Tensor) -> Tensor:
        """From (batch, layers, *grid, columns) to (batch, wavenumbers, layers, columns)."""
        fields = torch.fft.rfftn(fields, dim=self._axes) if self.grid else fields.unsqueeze(2)
        return fields.flatten(2, -2).transpose(1, 2)

    def states(self, modes: Tensor) -> Tensor:
        """The inverse of `modes`: its own rows."""
        fields = modes.transpose(1, 2)
        if self.grid:
            fields = torch.fft.irfftn(fields.unflatten(2, (*self.grid[:-1], -1)), self.grid, self._axes)
        return fields.flatten(1).T

    def matrices(self, rates: Rates, sizes: Tensor, parameters: Tensor) -> Tensor:
        """(batch, wavenumbers, layers, layers), from the answer to an impulse at the first point of each layer."""
        points, layers = math.prod(self.grid), self.layers
        need = 8.0 * parameters.shape[1] * layers * (MATRICES * layers * points + len(sizes))
        what = f"{parameters.shape[1]} matrix exponential(s) for {layers * points:,} unknowns"
        require_memory(need, what, "Use fewer members, a coarser grid, or another integrator.", sizes.device)
        starts = slice(self.place.start, self.place.stop, points)
        impulses = sizes.new_zeros((len(sizes), layers))
        impulses[starts] = torch.diag(sizes[starts])
        answers = (responses(rates, impulses, parameters)[:, self.place] / sizes[starts]).nan_to_num(0.0, 0.0, 0.0)
        return self.transformed(answers.unflatten(1, (layers, *self.grid)))

    def holds(self, rates: Rates, sizes: Tensor, parameters: Tensor) -> bool:
        """Whether those matrices also give the answer to a random field. All is on the CPU."""
        probe = sizes.new_zeros((len(sizes), 1))
        noise = uniform(probe[self.place].shape, probe, generator(0, Stream.PROBE)) - 0.5
        probe[self.place] = noise * sizes[self.place, None]
        answers = responses(rates, probe, parameters)[:, self.place, 0].T.unflatten(0, (self.layers, -1))
        foreseen = self.states(product(self.matrices(rates, sizes, parameters), self.modes(probe)))
        mismatch = (foreseen.reshape(answers.shape) - answers).abs().amax(1)
        return bool((mismatch <= MISMATCH * answers.abs().amax(1) + 1e-12 * answers.abs().amax()).all())

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(2, 2 + len(self.grid)))


class LinearPart:
    """Each member's Jacobian at states of zero, in blocks. What it leaves out costs stability, and never order.

    The blocks and the probes come from the model's trial members, so that no member has a say in another's steps.
    An expansion's coefficients all take the linear part of the model itself, at the parameters' means.
    """

    def __init__(self, system: System) -> None:
        self.system, self.blocks = system, list[Block]()
        self._key: object = None
        self._parameters: Tensor | None = None
        self._matrices = list[Tensor]()

    def matrices(self, field: Field, states: Tensor) -> list[Tensor]:
        """Those of each block, in double precision. It is the same list for as long as they hold."""
        rhs, terms = self._own_function(len(states)), self.system.terms
        if not self.blocks:
            self._divide(rhs, len(states))
        parameters = field.parameters.detach()[:: terms if rhs else 1].double()
        if (parameters == parameters[:, :1]).all():
            parameters = parameters[:, :1]
        varies = rhs is None or rhs.reads_time or rhs.inputs
        key = (field.interval.start, field.interval.inputs) if varies else None
        if self._parameters is None or key != self._key or not torch.equal(parameters, self._parameters):
            function, start = rhs or field.rates, in_double(field.interval.start, states)
            arguments = lambda x, p: function(start, x, p, field.inputs), sent(self._sizes, parameters), parameters
            self._matrices = [_shared(block.matrices(*arguments).detach()) for block in self.blocks]
            self._key, self._parameters = key, parameters.clone()
        return self._matrices

    def _own_function(self, rows: int) -> MemberFunction | None:
        """The model's, unless the rows are of another kind, such as the coefficients of logarithms."""
        rhs, terms = self.system.rhs, self.system.terms
        if rhs is None or rows != rhs.model.state_size * terms or (terms > 1 and rhs.model.logarithmic):
            return None
        return rhs

    def _divide(self, rhs: MemberFunction | None, rows: int) -> None:
        if rhs is None:
            self._sizes = torch.full((rows,), PROBE, dtype=torch.float64, device="cpu")
            self.blocks = [_dense(0, rows, 1, "The filter's equations have")]
            return
        model, terms = rhs.model, self.system.terms
        sizes = [rhs.trial[:, state.place].abs().amax().expand(state.size) for state in model.states]
        self._sizes = PROBE * torch.cat(sizes)
        time, inputs = rhs.trial_drive()
        trial = lambda x, p: rhs(time, x, p, inputs), self._sizes, rhs.trial.T[model.state_size :]
        alike = [list(states) for _, states in groupby(model.states, lambda state: state.shape)]
        if len(alike) > 1 and model.state_size <= FEW_ROWS:
            self.blocks = [Block(0, model.state_size, (), terms)]
            return
        blocks = []
        for states in alike:
            first, count = states[0].place.start, len(states) * states[0].size
            held = (block for block in _periodic(first, count, states[0].shape) if block.holds(*trial))
            if block := next(held, None):
                blocks.append(Block(first, block.layers, block.grid, terms))
            else:
                blocks.append(_dense(first, count, terms, f"'{states[0].name}' is not periodic, and has"))
        self.blocks = blocks


def _periodic(first: int, count: int, shape: tuple[int, ...]) -> Iterator[Block]:
    """The ways in which states of this shape may be periodic: along all axes, or only along the last ones."""
    for axis in range(len(shape)):
        if (layers := count // math.prod(shape[axis:])) <= MOST_DENSE:
            yield Block(first, layers, shape[axis:])


def _dense(first: int, count: int, terms: int, subject: str) -> Block:
    if count > MOST_DENSE:
        raise TooLarge(
            f"{subject} {count:,} unknowns. etdrk4 takes over {MOST_DENSE:,} only on a periodic grid, with a linear "
            "part that is the same at every point. Use integrator=auto, or rk4 with short steps."
        )
    return Block(first, count, (), terms)


def _shared(matrices: Tensor) -> Tensor:
    """One for all, if the parameters by which the members differ are not in the linear part."""
    return matrices[:1] if (matrices - matrices[:1]).abs().amax() <= 1e-10 * matrices[0].abs().amax() else matrices


def phi_functions(z: Tensor) -> list[list[Tensor]]:
    """[eᶻ − 1, φ₁, φ₂, φ₃] at z / 2 and at z, for matrices (..., k, k), where φₙ(z) = Σ zʲ / (j + n)!.

    Their closed forms cancel near zero. So the series is summed for a fraction of z, which is then doubled.
    """
    doublings = max(1, math.frexp(float(z.abs().sum(-1).amax()) / TAYLOR_REACH)[1])
    z, one = z * 2.0**-doublings, torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    third = torch.zeros_like(z)
    for power in reversed(range(TAYLOR_TERMS)):
        third = product(z, third) + one / math.factorial(power + 3)
    second = product(z, third) + one / 2
    first = product(z, second) + one
    whole = [product(z, first), first, second, third]
    for _ in range(doublings):
        growth, first, second, third = half = whole
        both = growth + 2 * one
        whole = [
            product(both, growth),
            product(both, first) / 2,
            (product(both, second) + first) / 4,
            (product(both, third) + second + first / 2) / 8,
        ]
    return [half, whole]


@dataclass(frozen=True)
class Weights:
    """The matrices of one step for one block. The stages take its modes, and those of the rest of the rates."""

    block: Block
    linear: Tensor
    half_growth: Tensor
    half_gain: Tensor
    growth: Tensor
    gains: Sequence[Tensor]

    @classmethod
    def of(cls, block: Block, linear: Tensor, step: float, dtype: torch.dtype) -> "Weights":
        (half_growth, half_first, *_), (growth, first, second, third) = phi_functions(step * linear)
        gains = first - 3 * second + 4 * third, 2 * second - 4 * third, 4 * third - second
        matrices = linear, half_growth, step / 2 * half_first, growth, *(step * gain for gain in gains)
        rounded = [matrix.to(dtype.to_complex() if matrix.is_complex() else dtype) for matrix in matrices]
        return cls(block, rounded[0], rounded[1], rounded[2], rounded[3], rounded[4:])

    def rest(self, rates: Tensor, modes: Tensor) -> Tensor:
        return self.block.modes(rates) - product(self.linear, modes)

    def half_step(self, modes: Tensor, rest: Tensor) -> Tensor:
        return modes + product(self.half_growth, modes) + product(self.half_gain, rest)

    def whole_step(self, modes: Tensor, first: Tensor, second: Tensor, third: Tensor, fourth: Tensor) -> Tensor:
        early, middle, late = self.gains
        forced = product(early, first) + product(middle, second + third) + product(late, fourth)
        return modes + product(self.growth, modes) + forced


class ETDRK4(Stepper):
    """With L the linear part, du/dt = L u + N(u) is solved exactly in L, and to order four in the rest N."""

    takes_covariance = False  # Its linear part would be a dense matrix with the states' number to the fourth power.
    _kept: tuple[list[Tensor], float, torch.dtype, list[Weights]] | None = None

    @cached_property
    def linear_part(self) -> LinearPart:
        return LinearPart(self.system)

    def advance(self, field: Field, states: Tensor, times: np.ndarray) -> Iterator[Tensor]:
        step, weights = math.nan, list[Weights]()
        for now, then in pairwise(times.tolist()):
            if not math.isclose(then - now, step, rel_tol=1e-11, abs_tol=2 * math.ulp(then)):  # Also at a breakpoint.
                step = float(f"{then - now:.12e}")
                weights = self._weights(field, states, step)
            states = _stepped(field, weights, states, now, then)
            yield states

    def _weights(self, field: Field, states: Tensor, step: float) -> list[Weights]:
        """They are kept while they hold. Made outside inference mode, they serve steps with gradients too."""
        with torch.inference_mode(False), torch.no_grad():
            matrices = self.linear_part.matrices(field, states)
            if self._kept is None or self._kept[0] is not matrices or self._kept[1:3] != (step, states.dtype):
                pairs = zip(self.linear_part.blocks, matrices, strict=True)
                weights = [Weights.of(block, matrix, step, states.dtype) for block, matrix in pairs]
                self._kept = matrices, step, states.dtype, weights
        return self._kept[3]


def _stepped(field: Field, weights: Sequence[Weights], states: Tensor, now: float, then: float) -> Tensor:
    """Each list has an entry for each block."""

    def joined(modes: Sequence[Tensor]) -> Tensor:
        return torch.cat([own.block.states(part) for own, part in zip(weights, modes, strict=True)])

    def rest(time: float, modes: Sequence[Tensor], at: Tensor | None = None) -> list[Tensor]:
        rates = field(time, joined(modes) if at is None else at)
        return [own.rest(rates, part) for own, part in zip(weights, modes, strict=True)]

    start, middle = [own.block.modes(states) for own in weights], now + (then - now) / 2
    first = rest(now, start, states)
    halfway = list(map(Weights.half_step, weights, start, first))
    second = rest(middle, halfway)
    third = rest(middle, list(map(Weights.half_step, weights, start, second)))
    onward = [2 * late - early for early, late in zip(first, third, strict=True)]
    fourth = rest(then, list(map(Weights.half_step, weights, halfway, onward)))
    return joined(list(map(Weights.whole_step, weights, start, first, second, third, fourth)))
