"""A model with the values that a training found, and its file."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from torchda.errors import InputError, StorageError, listed_names
from torchda.infer.dynamics.unknowns import noise_name, set_weights, weights_of
from torchda.migrations import FORMAT
from torchda.models.model import Model
from torchda.observations.sensors import Sensor
from torchda.storage import Archive, PathLike, prefixed, section

TRAINED = Archive("trained model", FORMAT, "Restore a copy, or train the model again.")


class TrainedModel(Model):
    """What `train_model` gives: a `Model` in which the trained parameters are known. It shares the first's modules.

    Attributes:
        values: The trained parameters by name. A noise level that the training added is `process_noise_<state>`.
        weights: The modules' tensors by name.
        report: How the training went.
    """

    values: dict[str, Tensor]
    weights: dict[str, Tensor]
    report: dict[str, Any]

    @classmethod
    def of(
        cls, model: Model, values: Mapping[str, Tensor], weights: Mapping[str, Tensor], report: Mapping[str, Any]
    ) -> Self:
        """The model, posed again with these values."""
        given, known = dict(model.arguments), dict(values)
        own = {*model.variables, *model.constants}
        added = [state.name for state in model.states if noise_name(state.name) in values.keys() - own]
        given["process_noise"] = dict(given["process_noise"] or {}) | {n: known.pop(noise_name(n)) for n in added}
        given["parameters"] = dict(given["parameters"] or {}) | known
        given["positions"] = {name: at for name, at in (given["positions"] or {}).items() if name not in known}
        if given["log_scale"] is not None:
            given["log_scale"] = [name for name in listed_names("log_scale", given["log_scale"]) if name not in known]
        trained = cls(**given)
        trained.values, trained.weights, trained.report = dict(values), dict(weights), dict(report)
        return trained

    def save(self, path: PathLike) -> None:
        """Writes the values and the weights to an npz file, which holds no code."""
        tensors = prefixed("values", self.values) | prefixed("weights", self.weights)
        TRAINED.write(path, {"report": self.report}, tensors)

    @classmethod
    def load(cls, path: PathLike, model: Model, sensors: Mapping[str, Sensor] | None = None) -> Self:
        """Puts a file's weights into the modules of an untrained model, and gives that with the file's values.

        Args:
            path: What `save` wrote.
            model: As it was given to `train_model`. Its starts may differ, and so may its grid if the weights suit it.
            sensors: Needed only if they call modules too.
        """
        if not isinstance(model, Model):
            raise InputError(f"A trained model is loaded into the da.Model that was trained, not into {model!r}.")
        header, tensors = TRAINED.read(path)
        values, weights = section("values", tensors), weights_of(model, (sensors or {}).values())
        require_same_shapes(path, section("weights", tensors), weights)
        shapes = {noise_name(state.name): torch.Size() for state in model.states if not model.random}
        shapes |= {own.name: torch.Size(own.shape) for own in model.parameters}
        shapes |= {name: own.shape for name, own in model.constants.items()}
        for name, value in values.items():
            if shapes.get(name) != value.shape:
                raise StorageError(
                    f"{path} has a value for '{name}' of the shape {tuple(value.shape)}, which this model has no place "
                    "for. Give the model that was trained, with the same parameters and process_noise."
                )
        trained = cls.of(model, values, weights, header["report"])
        set_weights(weights, section("weights", tensors))
        return trained


def require_same_shapes(path: PathLike, saved: Mapping[str, Tensor], weights: Mapping[str, Tensor]) -> None:
    for name in sorted({*saved, *weights}):
        there, here = (tuple(own[name].shape) if name in own else "absent" for own in (saved, weights))
        if there != here:
            raise StorageError(
                f"{path} is of another network: '{name}' is {there} in the file, and {here} in the model. Build the "
                "modules as they were trained, and give the sensors too if they call any."
            )
