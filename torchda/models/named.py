"""The `x` and `p` that a user's functions receive, and a `torch.nn.Module` as such a function."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch

from torchda.errors import InputError, suggest
from torchda.models.calling import tensors_in
from torchda.models.layout import Layout, Variable
from torchda.models.networks import agree, convolved_axes, first_weight


class Named:
    """Values by attribute or by key."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"there is no '{name}' here. {suggest(name, self.__dict__)}")

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


def noting(read: set[str]) -> type[Named]:
    """A kind of `Named` that adds to `read` the names that are asked for."""

    class Noting(Named):
        def __getattribute__(self, name: str) -> Any:
            values = object.__getattribute__(self, "__dict__")
            read.update(values if name == "__dict__" else values.keys() & {name})
            return super().__getattribute__(name)

    return Noting


def split(variables: Sequence[Variable], rows: Any) -> dict[str, Any]:
    """The variables by name and in their shapes, from anything whose first axis holds their components."""
    first, values = variables[0].place.start if variables else 0, {}
    for variable in variables:
        start, stop = variable.place.start - first, variable.place.stop - first
        own = rows[start:stop] if variable.shape else rows[start]
        values[variable.name] = own.reshape(*variable.shape, *rows.shape[1:]) if len(variable.shape) > 1 else own
    return values


class ModuleFunction:
    """`forward` takes `(t, x, p)` as any model's function does, or the states as tensors. It runs in its own dtype.

    The first of these forms that works is kept: all states in one tensor, as `(x)` or `(t, x)`; fields of one shape
    as channels; and for a recurrent module, which returns them all, `(x, h)`, `(x, (h, c))` or `(x, h, c)`.
    """

    def __init__(self, module: torch.nn.Module, layout: Layout) -> None:
        self.module, self.states = module, layout.states
        self.dtype = None if (weight := first_weight(module)) is None else weight.dtype
        arguments = inspect.signature(module.forward).parameters.values() if _has_signature(module) else ()
        self.arity = 3 if len(arguments) >= 3 else sum(argument.default is argument.empty for argument in arguments)
        if any(argument.kind is argument.VAR_POSITIONAL for argument in arguments):
            self.arity = 3
        self._forms: list[Callable[..., Mapping[str, Any]]] = [self._named if self.arity == 3 else self._end_to_end]
        if len(self.states) > 1:
            alike = self.states[0].shape and len({state.shape for state in self.states}) == 1
            self._forms += [self._as_channels] if alike else []
            self._forms += [partial(self._recurrent, nested) for nested in (True, False)]
        self._forms += [self._end_to_end] if self.arity == 3 else []  # Such as forward(x, mask=None, scale=1).
        self._settled = False

    def __call__(self, t: Any, x: Named, p: Named, *random: Any) -> Mapping[str, Any]:
        if self._settled or random:
            return self._forms[0](t, self._cast(x), p, *random)
        errors = []
        for form in self._forms:
            try:
                result = form(t, self._cast(x), p)
            except Exception as error:
                errors.append(error)
                continue
            self._forms, self._settled = [form], True
            return result
        raise next((error for error in errors if isinstance(error, InputError)), errors[0])

    def _cast(self, values: Named) -> Named:
        if self.dtype is None:
            return values
        held = object.__getattribute__(values, "__dict__")  # Unlike `vars`, this does not count as reading them.
        return type(values)({name: value.to(self.dtype) for name, value in held.items()})

    def _named(self, t: Any, x: Named, p: Named, *random: Any) -> Any:
        return self.module(t, x, self._cast(p), *random)

    def _end_to_end(self, t: Any, x: Named, p: Named) -> Mapping[str, Any]:
        """One array keeps its shape. Several states lie end to end in one vector."""
        values = [x[state.name] for state in self.states]
        if not any(state.shape for state in self.states):
            return split(self.states, self._of_one(t, torch.stack(values, -1)).movedim(-1, 0))
        if len(values) == 1:
            return {self.states[0].name: self._of_one(t, values[0])}
        return split(self.states, self._of_one(t, torch.cat([value.reshape(-1) for value in values])))

    def _as_channels(self, t: Any, x: Named, p: Named) -> Mapping[str, Any]:
        channels = self._of_one(t, torch.stack([x[state.name] for state in self.states]))
        return {state.name: own for state, own in zip(self.states, channels, strict=True)}

    def _of_one(self, t: Any, joined: Any) -> Any:
        call = partial(self.module, t) if self.arity == 2 else self.module
        result = call(joined)
        if isinstance(result, tuple) and len(self.states) == 1 and (hidden := list(tensors_in(result[1:]))):
            states = ", ".join(
                f"'{name}': torch.zeros{tuple(own.shape)}" for name, own in zip("hc", hidden, strict=False)
            )
            raise InputError(
                f"the module also returns a hidden state, which each member must keep. Add {states} to states"
            )
        if getattr(result, "shape", None) != joined.shape:
            raise InputError(f"the module must return a tensor in the states' shape, {tuple(joined.shape)}")
        if not self._settled and joined.ndim == convolved_axes(self.module) + 1 > 1:
            with suppress(RuntimeError, IndexError):  # A convolution takes its channels with or without a batch.
                if (batch := call(joined[None])).shape[1:] == joined.shape and not agree(batch[0], result):
                    raise InputError(
                        "the module gives other values with an axis for the batch than without. Say which is meant, by "
                        "calling it in a function (t, x, p): network(x.u[None])[0], or network(x.u)"
                    )
        return result

    def _recurrent(self, nested: bool, t: Any, x: Named, p: Named) -> Mapping[str, Any]:
        first, *hidden = (x[state.name] for state in self.states)
        result = self.module(first, *([tuple(hidden)] if nested and len(hidden) > 1 else hidden))
        output, *others = result if isinstance(result, tuple | list) else [result]
        values = [output, *(part for own in others for part in (own if isinstance(own, tuple | list) else [own]))]
        if [tuple(own.shape) for own in values] != [state.shape for state in self.states]:
            raise ValueError("a recurrent module must return the next value of each state, in their order")
        return {state.name: own for state, own in zip(self.states, values, strict=True)}


def _has_signature(module: torch.nn.Module) -> bool:
    """A traced or loaded script may have none."""
    try:
        inspect.signature(module.forward)
    except (TypeError, ValueError):
        return False
    return True
