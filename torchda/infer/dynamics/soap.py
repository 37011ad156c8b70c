"""SOAP (Vyas and others, 2024): Adam along the principal axes of the recent gradients.

The terms of a model are far from independent: a constant, x and x² all rise together. Adam, which scales each weight
alone, then crawls along the valley between them.

The loss is a negative log likelihood, so its gradient's scatter along an axis is about one over the standard error
that one window leaves there. Steps are also kept to a share of that error, as a natural gradient's are. Otherwise those
that suit the valley's floor would shake the model far out of it.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchda.algebra import eigen
from torchda.storage import prefixed, section

# What is kept in each step: of the gradient, of its size, which falls quickly at first, and of its principal axes.
MOMENTUM, SIZE_MEMORY, AXES_MEMORY = 0.9, 0.97, 0.99
LONGEST_AXIS = 256  # That is rotated. Weights that are as few in all are rotated together.
LEVELS_LEAD = 20.0  # Noise levels have so much more trust, because they must follow as the model's error shrinks.
TURN_EVERY = 10  # Steps.
CLIP = 3.0  # In recent gradients' norms. Now and then a chaotic forecast makes one a hundred times the usual.


class Weight(NamedTuple):
    tensor: Tensor
    unit: float = 1.0  # In which its steps are measured.
    grows: bool = False  # Whether the tensor's RMS takes the place of that, where it is larger.
    level: bool = False  # Whether it sets the size of a noise.

    @property
    def size(self) -> float:
        return max(self.unit, float(self.tensor.square().mean().sqrt())) if self.grows else self.unit


class Soap(torch.optim.Optimizer):
    """`lr` is the greatest length of a step in each weight's units, and `trust` that in standard errors."""

    def __init__(self, weights: Sequence[Weight]) -> None:
        super().__init__([own.tensor for own in weights], {"lr": 0.0, "trust": 0.0})
        others = sorted((own for own in weights if not own.level), key=lambda own: own.tensor.numel())
        few = sum(total <= LONGEST_AXIS for total in accumulate(own.tensor.numel() for own in others))
        blocks = [others[:few], *([own] for own in (*others[few:], *(own for own in weights if own.level)))]
        self.blocks = [block for block in blocks if block]
        self.memory: list[dict[str, Tensor]] = [{} for _ in self.blocks]
        self.counts = torch.zeros(2, dtype=torch.float64, device="cpu")  # The steps, and the usual norm.

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Takes none if a gradient is not finite, and tells whether all were."""
        gradients = [_gradient(block) for block in self.blocks]
        norm = float(torch.stack([own.norm().cpu() for own in gradients]).norm())
        if not 0 < norm < torch.inf:
            return norm == 0
        count, usual = int(self.counts[0]) + 1, float(self.counts[1]) or norm
        kept, (rate, trust) = min(1.0, CLIP * usual / norm), (self.param_groups[0][key] for key in ("lr", "trust"))
        self.counts.copy_(self.counts.new_tensor([count, usual + 0.1 * (kept * norm - usual)]))
        for block, memory, gradient in zip(self.blocks, self.memory, gradients, strict=True):
            steps = _step(kept * gradient, memory, count, rate, trust * (LEVELS_LEAD if block[0].level else 1))
            for own, step in zip(block, steps.flatten().split([own.tensor.numel() for own in block]), strict=True):
                own.tensor.sub_(step.reshape(own.tensor.shape).to(own.tensor), alpha=own.size)
        return True

    def tensors(self) -> dict[str, Tensor]:
        """Its state, by name."""
        tensors = {"counts": self.counts}
        for number, memory in enumerate(self.memory):
            units = self.counts.new_tensor([own.unit for own in self.blocks[number]])
            tensors |= prefixed(str(number), memory) | {f"units.{number}": units}
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self.counts.copy_(tensors["counts"])
        self.memory = [section(str(number), tensors) for number in range(len(self.blocks))]
        for number, block in enumerate(self.blocks):  # They followed from the weights with which the training began.
            block[:] = [
                own._replace(unit=float(unit)) for own, unit in zip(block, tensors[f"units.{number}"], strict=True)
            ]


def _gradient(block: Sequence[Weight]) -> Tensor:
    """By the weights in their units, as a matrix."""
    gradients = (torch.zeros_like(own.tensor) if own.tensor.grad is None else own.tensor.grad for own in block)
    parts = [gradient.double() * own.size for gradient, own in zip(gradients, block, strict=True)]
    if parts[0].numel() > LONGEST_AXIS:
        return parts[0].reshape(len(parts[0]), -1)
    return torch.cat([own.flatten().cpu() for own in parts]).unsqueeze(1)


def _step(gradient: Tensor, memory: dict[str, Tensor], count: int, rate: float, trust: float) -> Tensor:
    """Adam's step (rows, columns) along the eigenvectors of the gradients' rows and of their columns."""

    def averaged(name: str, new: Tensor, keep: float) -> Tensor:
        memory[name] = new.lerp(memory.get(name, torch.zeros_like(new)).to(new), keep)
        return memory[name] / (1 - keep**count)

    turns: list[Tensor | None] = []
    for name, own in (("rows", gradient), ("columns", gradient.T)):
        if not 1 < len(own) <= LONGEST_AXIS:
            turns.append(None)
            continue
        moments = averaged(name, own @ own.T / own.square().sum().clamp_min(1e-300), AXES_MEMORY)
        if count <= TURN_EVERY or not count % TURN_EVERY:
            memory[f"axes of {name}"] = eigen(moments)[1]
        turns.append(memory[f"axes of {name}"].to(own))

    def turned(matrix: Tensor, back: bool = False) -> Tensor:
        for axes in turns:
            matrix = (matrix if axes is None else (axes if back else axes.T) @ matrix).T
        return matrix

    mean, squares = (
        turned(averaged("mean", gradient, MOMENTUM)),
        averaged("squares", turned(gradient) ** 2, SIZE_MEMORY),
    )
    size = squares.sqrt() + 1e-8 * squares.max().sqrt() + 1e-300
    share = (mean / size).clamp(-1, 1)
    scatter = size * (1 - share.square()).clamp_min(1e-2).sqrt()  # A steady pull says nothing of the standard error.
    return turned(share * (trust / scatter).clamp_max(rate), back=True)
