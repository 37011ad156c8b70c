"""Ways to apply a function of one member to many, none of which lets a member see another."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchda.models.watching import Call, name_of

# From states and parameters (components, *members) to (size, *members). `zero` is added to the known values.
Apply = Callable[..., Tensor]
Way = Callable[[Apply, Tensor, Tensor], Tensor]

DECIDING = {"any", "all", "min", "max", "amin", "amax"}
ROUNDING = 1e-9  # Vectorised functions round the ends of an array differently from its middle.


def mapped(apply: Apply, states: Tensor, parameters: Tensor) -> Tensor:
    return torch.vmap(apply, in_dims=1)(states, parameters).T


def mapped_with_known_values(apply: Apply, states: Tensor, parameters: Tensor) -> Tensor:
    """Each member has known values of its own, as `rate = p.inflow; rate -= x.a` needs."""
    return mapped(lambda own, others: apply(own, others, zero=own.new_zeros(())), states, parameters)


def compared(apply: Apply, states: Tensor, parameters: Tensor) -> Tensor:
    """For scalars that pass through NumPy, or anything else that `torch.vmap` cannot follow.

    The function gets all members at once. That result is kept only if each member has the same in half the company,
    and if no decision was made on values that differ. Otherwise the members take turns.
    """
    with _Deciding(states.shape[1]) as deciding:
        whole = apply(states, parameters)
    if states.shape[1] > 1 and deciding.unanimous:
        halves = torch.cat([*map(apply, states.tensor_split(2, 1), parameters.tensor_split(2, 1))], 1)
        if torch.allclose(whole, halves, ROUNDING, 0.0, equal_nan=True):
            return whole
    return torch.stack([*map(apply, states.T, parameters.T)], 1)


class _Deciding(TorchFunctionMode):
    """Notes whether each test such as `(x.a > 0).any()` has the outcome that every member alone would give it."""

    def __init__(self, members: int) -> None:
        super().__init__()
        self.members, self.unanimous = members, True

    def __torch_function__(
        self, function: Call, types: object, args: Sequence[object] = (), kwargs: Mapping[str, object] | None = None
    ) -> object:
        result = function(*args, **(kwargs or {}))
        if name_of(function) in DECIDING and isinstance(result, Tensor) and result.numel() < self.members:
            values = args[0]
            if isinstance(values, Tensor) and self.members in values.shape:
                self.unanimous &= bool((values == values.flatten()[0]).all())
        return result
