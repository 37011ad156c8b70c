"""Minimises the variational cost by Gauss-Newton steps, with derivatives from autograd.

Each step is solved among the measured values, x = background + B Gᵀ (I + G B Gᵀ)⁻¹ d, where G is the derivative of the
whitened misfit. So B is only ever multiplied with, and may be singular. Vectors are (runs, count, length).
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchda.algebra import identity_like, inverse_of, solve
from torchda.core.context import Context
from torchda.errors import InputError, described
from torchda.limits import require_memory
from torchda.models.bounds import Bounds
from torchda.models.calling import writes_in_place
from torchda.models.functions import MemberFunction
from torchda.solve.interval import Interval

VALUES_AT_ONCE = 2**16  # Of the vectors that go through the graph together. More would only fall out of the cache.


class Linearisation:
    """Of a function from (runs, 1, inputs) to (runs, 1, outputs) that keeps the runs apart.

    The function runs once. Each product then goes through its recorded graph: backwards for the adjoint, and backwards
    through that for the tangent.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], point: Tensor) -> None:
        with torch.inference_mode(False), torch.enable_grad():
            self._point = point.detach().clone().requires_grad_()
            try:
                self._output = function(self._point)
            except RuntimeError:  # Watching every operand doubles the time, so it is done only where it proves needed.
                with OrdinaryTensors():
                    self._output = function(self._point)
        self.value = self._output.detach()

    def adjoint(self, vectors: Tensor) -> Tensor:
        """Gᵀ v: from (runs, count, outputs) to (runs, count, inputs)."""
        return _products(self._output, self._point, vectors)

    def tangent(self, vectors: Tensor) -> Tensor:
        """G v: from (runs, count, inputs) to (runs, count, outputs)."""
        return _products(*self._adjoint_graph, vectors)

    @cached_property
    def _adjoint_graph(self) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            seed = torch.zeros_like(self._output, requires_grad=True)
            if not self._output.requires_grad:
                return self._point.detach(), seed
            (pulled,) = torch.autograd.grad(self._output, self._point, seed, create_graph=True, materialize_grads=True)
            return pulled, seed


def _products(output: Tensor, point: Tensor, vectors: Tensor) -> Tensor:
    if not output.requires_grad:
        return vectors.new_zeros((*vectors.shape[:2], point.shape[2]))

    def backward(vector: Tensor) -> Tensor:
        (pulled,) = torch.autograd.grad(output, point, vector.unsqueeze(1), retain_graph=True, materialize_grads=True)
        return pulled[:, 0]

    def together(chunk: Tensor) -> Tensor:
        if chunk.shape[1] > 1:
            with suppress(RuntimeError):  # Not every operation has a batched derivative.
                return torch.vmap(backward, 1, 1)(chunk)
        return torch.stack([backward(vector) for vector in chunk.unbind(1)], 1)

    with torch.inference_mode(False), torch.no_grad():
        chunks = vectors.clone().split(max(1, VALUES_AT_ONCE // max(point.numel(), output.numel())), 1)
        return torch.cat([together(chunk) for chunk in chunks], 1)


class OrdinaryTensors(TorchFunctionMode):
    """Copies the operands that were made in inference mode, which autograd may not keep.

    The time loop runs in that mode, so they can be anywhere: in a measurement, a stepper, or a cache of the user's.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__get__":
            return func(*args)
        written = writes_in_place(name)
        operands = [own if written and not place else _ordinary(own) for place, own in enumerate(args)]
        return func(*operands, **{key: _ordinary(own) for key, own in (kwargs or {}).items()})


def _ordinary(operand: Any) -> Any:
    if isinstance(operand, Tensor):
        return operand.clone() if operand.is_inference() else operand
    return type(operand)(map(_ordinary, operand)) if type(operand) in (tuple, list) else operand


Operator = Callable[[Tensor], Tensor]

DENSE_COLUMNS, DENSE_VALUES = 256, 2**18  # Up to so many rows and entries, G is found as a matrix.
MOST_PRODUCTS = 300  # Of conjugate gradients, in one solve.


class Gain:
    """The Kalman gain for the misfit as it is linearised at a point, without a matrix if the problem is large."""

    def __init__(self, misfit: Operator, covariance: Operator, point: Tensor, bounds: Bounds) -> None:
        inside = bounds.clip(point)
        linear = Linearisation(misfit, inside)
        self.covariance, self.tangent, self.adjoint = covariance, linear.tangent, linear.adjoint
        self._matrix: Tensor | None = None
        columns = linear.value.shape[2]
        if columns <= DENSE_COLUMNS and columns * point.shape[2] <= DENSE_VALUES:
            identity = identity_like(linear.value).expand(len(point), -1, -1)
            jacobian = linear.adjoint(identity)
            self.tangent, self.adjoint = (lambda vectors: vectors @ jacobian.mT), (lambda vectors: vectors @ jacobian)
            self._matrix = identity + covariance(jacobian) @ jacobian.mT
        # The model is not run beyond a bound, so there the misfit goes on in a straight line.
        self.misfit = linear.value + self.tangent(point - inside) if bounds.finite else linear.value

    def solved(self, innovations: Tensor, tolerance: float, guess: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """(I + G B Gᵀ)⁻¹ d, and for which runs the residual's root mean square came under the tolerance."""
        if self._matrix is not None:
            return solve(self._matrix, innovations.mT).mT, torch.ones_like(innovations[:, :1, :1], dtype=torch.bool)
        return conjugate_gradients(
            lambda vectors: vectors + self.tangent(self.covariance(self.adjoint(vectors))),
            innovations,
            tolerance,
            guess,
        )


def conjugate_gradients(
    matrix: Operator, right: Tensor, tolerance: float, guess: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Solves a positive definite system for each vector. One that is done, or not finite, stays as it is."""
    solution, residual = (torch.zeros_like(right), right) if guess is None else (guess, right - matrix(guess))
    direction, square, enough = residual, _dot(residual, residual), tolerance**2 * right.shape[2]
    for _ in range(MOST_PRODUCTS):
        if not (active := square > enough).any():
            break
        product = matrix(direction)
        length = (square / _dot(direction, product)).where(active, 0.0)
        solution, residual = solution + length * direction, residual - length * product
        square, before = _dot(residual, residual), square
        direction = residual + square * inverse_of(before) * direction
    return solution + 0 * square, (square <= enough).all(1, keepdim=True)  # NaN must not get lost.


@dataclass(frozen=True)
class Minimum:
    """A run that did not converge holds its best point."""

    point: Tensor  # (runs, 1, variables)
    gain: Gain  # At most one short step away from it.
    iterations: Tensor  # (runs,)
    converged: Tensor  # (runs,)


def minimum(
    background: Tensor, covariance: Operator, misfit: Operator, bounds: Bounds, max_iterations: int, tolerance: float
) -> Minimum:
    """A step that raises the cost is halved. A run stops at one under `tolerance` posterior standard deviations.

    A point is held as its `dual`, B⁻¹ (x − background), from which it and its cost follow by a product with B.
    """
    trial = best = proposal = torch.zeros_like(background)
    lowest = torch.full_like(background[..., :1], torch.inf)
    length, iterations = torch.ones_like(lowest), torch.zeros_like(lowest, dtype=torch.long)
    converged, weights = torch.zeros_like(lowest, dtype=torch.bool), None
    for remaining in reversed(range(max_iterations)):
        shift = covariance(trial)
        gain = Gain(misfit, covariance, background + shift, bounds)
        innovation = gain.tangent(shift) - gain.misfit
        weights, exact = gain.solved(
            innovation, tolerance / 2, None if weights is None else weights.nan_to_num(0, 0, 0)
        )
        cost, attainable = _dot(trial, shift) + _dot(gain.misfit, gain.misfit), _dot(innovation, weights)
        better = ~converged & (cost < lowest) & attainable.isfinite()
        best, lowest = trial.where(better, best), cost.where(better, lowest)
        proposal, iterations = gain.adjoint(weights).where(better, proposal), iterations + ~converged
        # What the linearised cost can still lose is the step's squared length in the posterior's metric.
        slack = tolerance**2 * innovation.shape[2] + 100 * torch.finfo(cost.dtype).eps * cost
        converged = converged | (better & exact & (cost - attainable <= slack))
        if not remaining or (converged | lowest.isinf()).all():
            break
        length = torch.where(better, (2 * length).clamp_max(1.0), length / 2)
        trial = best.where(converged, best.lerp(proposal, length))
    if not (better | converged).all():
        gain = Gain(misfit, covariance, background + covariance(best), bounds)
    final = proposal if max_iterations == 1 else proposal.where(converged, best)
    point = (background + covariance(final)).where(lowest.isfinite(), torch.nan)
    return Minimum(point, gain, iterations.flatten(), converged.flatten())


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(2, keepdim=True)


DISAGREEMENT = 0.05  # As a share of an output's largest slope.
CHANCE = 1e-3  # The share of a large function's outputs that may disagree at every trial member.
KEPT_STATES = 40  # For each step, in the graph of a simple right-hand side.


def require_gradients(function: MemberFunction) -> None:
    """A trip through NumPy makes the gradient fail or, after `detach`, silently vanish. Differences reveal that."""
    points = function.trial.unsqueeze(1)
    directions = points - points.roll(1, 0)

    def at(values: Tensor) -> Tensor:
        return function.at(values, function.time, [1.0] * len(function.inputs))

    advice = "Write it in torch, without NumPy or detach, or use a filter without gradients, such as letkf or ukf."
    try:
        slopes = Linearisation(at, points).tangent(directions)
    except Exception as error:
        raise InputError(f"{function.label} has no gradient. {advice} The cause: {described(error)}") from error
    wrong = torch.zeros_like(slopes, dtype=torch.bool)
    with suppress(Exception), torch.no_grad():
        step, precision = (1e-2, 1e-5) if function.single_precision else (1e-4, 1e-12)
        ahead, behind = at(points + step * directions), at(points - step * directions)
        differences = (ahead - behind) / (2 * step)
        largest, rounding = differences.nan_to_num(0, 0, 0).abs().amax(0), precision * ahead.abs().amax() / step
        wrong = (slopes - differences).abs() > DISAGREEMENT * largest + rounding
    # A kink or a jump may lie between two points, but hardly at every trial member.
    if wrong.all(0).double().mean() > CHANCE:
        raise InputError(f"{function.label} changes in a way that its gradient does not show. {advice}")


def require_room_for_gradients(intervals: Sequence[Interval], context: Context) -> None:
    steps = context.plan.integrator.steps(np.array([each.end - each.start for each in intervals])).sum()
    size = float(KEPT_STATES * steps) * context.dtype.itemsize * context.runs * context.model.size
    require_memory(size, f"Gradients through {steps:.0f} steps", "Lower filter.lag or runs.", context.device)
