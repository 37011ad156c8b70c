"""How the leader tells the other processes what to do."""

import io
import pickle
from collections.abc import Mapping
from typing import Any

import cloudpickle
import torch
from torch import Generator, Tensor

from torchda.run.processes.seal import LENGTH
from torchda.run.processes.team import Team


def send(team: Team, order: object, known: Mapping[str, object]) -> None:
    """`known` names what the others have their own of, such as the model."""
    text = io.BytesIO()
    _Packer(text, known, tensors := list[Tensor]()).dump(order)
    text.write(team.seal.sign(text.getvalue()))
    team.broadcast(torch.tensor([text.tell()], device="cpu"))
    team.broadcast(torch.frombuffer(text.getbuffer(), dtype=torch.uint8))
    for tensor in tensors:
        team.broadcast(tensor.contiguous())


def receive(team: Team, known: Mapping[str, object]) -> Any:
    """The leader's next order. What lay on its GPU lies on this process's."""
    team.broadcast(length := torch.zeros(1, dtype=torch.long, device="cpu"))
    team.broadcast(text := torch.empty(int(length), dtype=torch.uint8, device="cpu"))
    order, signature = text[:-LENGTH].numpy().tobytes(), text[-LENGTH:].numpy().tobytes()
    team.seal.check(order, signature)
    return _Unpacker(io.BytesIO(order), known, team).load()


class _Packer(cloudpickle.Pickler):
    """Tensors travel by themselves: pickled, a view would bring all its storage, and a GPU's would name that GPU."""

    def __init__(self, file: io.BytesIO, known: Mapping[str, object], tensors: list[Tensor]) -> None:
        super().__init__(file)
        self._names, self._tensors = {id(thing): name for name, thing in known.items()}, tensors

    def persistent_id(self, thing: object) -> tuple[Any, ...] | None:
        if id(thing) in self._names:
            return "known", self._names[id(thing)]
        if type(thing) is Tensor:
            self._tensors.append(thing.detach())
            return "tensor", tuple(thing.shape), thing.dtype, thing.device
        if isinstance(thing, Generator):
            return "generator", thing.get_state().numpy().tobytes(), thing.device
        return ("device", thing.type) if isinstance(thing, torch.device) else None


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, known: Mapping[str, object], team: Team) -> None:
        super().__init__(file)
        self._known, self._team = known, team

    def persistent_load(self, stand_in: tuple[Any, ...]) -> object:
        match stand_in:
            case "tensor", shape, dtype, device:
                self._team.broadcast(tensor := torch.empty(shape, dtype=dtype, device=device))
                return tensor
            case "generator", state, device:
                return Generator(device).set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))
            case "device", kind:
                return torch.device("cpu") if kind == "cpu" else self._team.device
            case _:
                return self._known[stand_in[1]]
