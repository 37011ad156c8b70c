"""torch's recurrent layers in plain operations, because `torch.vmap` cannot follow their own."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

LAYERS, CELLS = (nn.RNN, nn.GRU, nn.LSTM), (nn.RNNCell, nn.GRUCell, nn.LSTMCell)
Hidden = Tensor | Sequence[Tensor]  # An LSTM has two.


def plain_forward(module: nn.Module) -> Callable[..., Any] | None:
    """What does the same as its `forward` in evaluation mode, if it is one of those layers."""
    if any(type(module).forward is kind.forward for kind in LAYERS if isinstance(module, kind)):
        return partial(_layers, module)
    if any(type(module).forward is kind.forward for kind in CELLS if isinstance(module, kind)):
        return partial(_cell, module)
    return None


def _step(module: Any, suffix: str, input: Tensor, hidden: Sequence[Tensor]) -> list[Tensor]:
    """By the weights whose names end so."""
    read, recalled = (
        linear(own, getattr(module, f"weight_{part}{suffix}"), getattr(module, f"bias_{part}{suffix}", None))
        for own, part in ((input, "ih"), (hidden[0], "hh"))
    )
    if isinstance(module, nn.GRU | nn.GRUCell):
        size = module.hidden_size
        reset, update = (read + recalled)[..., : 2 * size].sigmoid().chunk(2, -1)
        new = (read[..., 2 * size :] + reset * recalled[..., 2 * size :]).tanh()
        return [new + update * (hidden[0] - new)]
    if isinstance(module, nn.RNN | nn.RNNCell):
        return [(read + recalled).tanh() if module.nonlinearity == "tanh" else (read + recalled).relu()]
    enter, forget, new, leave = (read + recalled).chunk(4, -1)
    memory = forget.sigmoid() * hidden[1] + enter.sigmoid() * new.tanh()
    output = leave.sigmoid() * memory.tanh()
    return [
        linear(output, getattr(module, f"weight_hr{suffix}")) if getattr(module, "proj_size", 0) else output,
        memory,
    ]


def _hidden(module: Any, given: Hidden | None, input: Tensor, lead: Sequence[int]) -> list[Tensor]:
    shapes = [(*lead, getattr(module, "proj_size", 0) or module.hidden_size)]
    shapes += [(*lead, module.hidden_size)] * isinstance(module, nn.LSTM | nn.LSTMCell)
    if given is None:
        return [input.new_zeros(shape) for shape in shapes]
    parts: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if (found := [tuple(own.shape) for own in parts]) != shapes:
        name, wanted, found_text = type(module).__name__, *(" and ".join(map(str, own)) for own in (shapes, found))
        raise ValueError(f"{name} needs a hidden state of the shape {wanted} for this input, not {found_text}")
    return parts


def _cell(module: Any, input: Tensor, hx: Hidden | None = None) -> Hidden:
    if input.ndim not in (1, 2):
        raise ValueError(f"{type(module).__name__} takes an input with one or two axes, not {input.ndim}")
    hidden = _step(module, "", input, _hidden(module, hx, input, input.shape[:-1]))
    return tuple(hidden) if len(hidden) > 1 else hidden[0]


def _layers(module: Any, input: Any, hx: Hidden | None = None) -> Any:
    if isinstance(input, nn.utils.rnn.PackedSequence):
        return type(module).forward(module, input, hx)
    if input.ndim not in (2, 3):
        raise ValueError(f"{type(module).__name__} takes an input with two or three axes, not {input.ndim}")
    time, directions = int(module.batch_first and input.ndim == 3), ["", "_reverse"][: 1 + module.bidirectional]
    sequence = input.unbind(time)
    starts = _hidden(module, hx, input, (module.num_layers * len(directions), *sequence[0].shape[:-1]))
    ends: list[list[Tensor]] = []
    for layer in range(module.num_layers):
        outputs = []
        for direction in directions:
            hidden, own = [start[len(ends)] for start in starts], []
            for item in sequence[::-1] if direction else sequence:
                hidden = _step(module, f"_l{layer}{direction}", item, hidden)
                own.append(hidden[0])
            ends.append(hidden)
            outputs.append(own[::-1] if direction else own)
        sequence = tuple(torch.cat(both, -1) for both in zip(*outputs, strict=True))
    last = tuple(torch.stack(own) for own in zip(*ends, strict=True))
    return torch.stack(sequence, time), last if len(last) > 1 else last[0]
