"""The one module that knows of earlier formats.

`STEPS[n]` turns what was stored in format n into format n + 1, and `storage.upgrade` applies one step after another. So
a new format takes one more entry. A step changes its arguments in place. It must do without the tensors that a reader
has left out, which are all of them if it wants only the header.
"""

import json
import re
from collections.abc import Callable
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Any

from torchda.errors import StorageError

if TYPE_CHECKING:
    from torch import Tensor
    from xarray import Dataset

Header = dict[str, Any]
Tensors = dict[str, "Tensor"]


def _checkpoint_1(header: Header, tensors: Tensors) -> None:
    """Format 1 holds no description of its problem, so only its settings, its data and its functions are compared."""
    cycles = {f"group{number}.": group["cycle"] for number, group in enumerate(header.get("groups", []))}
    for prefix, cycle in (cycles | {"": header["cycle"]}).items():
        cycle["identity"].pop("device", None)
        cycle["problem"] = {}
        _add_trial_inputs(tensors, f"{prefix}fingerprint", len(cycle["identity"]["inputs"]))
        if (alarm := tensors.get(f"{prefix}alarm")) is not None and alarm.ndim == 1:  # The earliest kind starts afresh.
            tensors[f"{prefix}alarm"] = alarm.new_zeros(len(alarm), 3)
    if "loop" in header:
        # A twin experiment's truth is solved more exactly now, which changes its measurements' last digits.
        header["loop"] |= {"parts": {}, "other_solver": True}


def _weights_1(header: Header, tensors: Tensors) -> None:
    """Its network is today's with one scale. Its tables of neighbours and of columns tell the grid."""
    _add_trial_inputs(tensors, "functions", 0)
    header["regular"] = True
    if not tensors:
        return
    neighbours, columns, distances = (tensors.pop(f"network.sites.{n}") for n in ("neighbours", "columns", "distances"))
    (count, stencil), first = neighbours.shape, neighbours[0].tolist()
    axes = {1: 0, 5: 1, 9: 2, 27: 3}[stencil]
    # The first site's next neighbour along an axis is a stride away. The one before it exists if the axis wraps.
    offsets = [3**axis for axis in reversed(range(axes))]
    strides = [count, *(first[stencil // 2 + offset] for offset in offsets)]
    header["sites"] = {
        "shape": [outer // inner for outer, inner in pairwise(strides)],
        "wraps": [first[stencil // 2 - offset] < count for offset in offsets],
        "size": distances.shape[1] - len(distances),
        "moving": 0,
        "localised": not distances.isnan().all(),
    }
    entries = tensors["network.sites.entries"] = neighbours.new_empty(len(columns), 2)
    entries[:, 0] = columns.sum(2).argmax(1).masked_fill(columns.sum((1, 2)) > 1, -1)
    entries[:, 1] = columns.sum(1).argmax(1)
    blocks = sum(name.startswith("network.") and name.endswith(".mixing.bias") for name in tensors)
    header["design"] = {"widths": [len(tensors["network.entry.bias"])], "depths": [blocks]}


def _training_1(header: Header, tensors: Tensors) -> None:
    header["problem"], header["training"]["passes"], header["simulated"] = {}, 1, 0
    _weights_1(header, tensors)


def _add_trial_inputs(tensors: Tensors, fingerprint: str, count: int) -> None:
    """Those at which format 1 probed every function."""
    if (times := tensors.get(f"{fingerprint}.times")) is not None:
        inputs = times.new_tensor([1 + index / 8 for index in range(count)])
        tensors[f"{fingerprint}.inputs"] = inputs.repeat(len(times), 1)


def _summary_1(summary: Header) -> None:
    """Format 1 called only the sampler exact, and took a Kalman filter for the user only where that was."""
    chosen_kalman = summary["filter"] == "EKF" and "choice" in summary
    summary.setdefault("exact", summary.get("sampler", {}).get("exact", chosen_kalman))
    summary.setdefault("estimated", summary["complete"] or summary["filter"] not in ("SMC", "ESMDA"))
    summary.setdefault("check", {"verdict": "skipped"})


def _dataset_1(dataset: "Dataset") -> None:
    """The earliest results list no arrays. They have no groups, and only vectors, which their names give away."""
    if "fields" in dataset.attrs or "group" in dataset.dims:
        return
    vectors, first = {}, 0
    for stem, together in groupby(dataset["variable"].to_numpy().tolist(), lambda name: name.rpartition("[")[0]):
        names = list(together)
        if names == [f"{stem}[{index}]" for index in range(len(names))]:
            vectors[stem] = {"first": first, "shape": [len(names)]}
        first += len(names)
    if vectors:
        dataset.attrs["fields"] = json.dumps(vectors)


# By the kind of an `Archive`, whose step takes its header and its tensors, or by the part of a result.
STEPS: dict[int, dict[str, Callable[..., None]]] = {
    1: {
        "checkpoint": _checkpoint_1,
        "file of weights": _weights_1,
        "checkpoint of a training": _training_1,
        "summary": _summary_1,
        "dataset": _dataset_1,
    },
}
FORMAT = max(STEPS) + 1  # Of results, checkpoints, live states and weights.


def require_readable(path: object, number: int, newest: int = FORMAT) -> None:
    if not 1 <= number <= newest:
        raise StorageError(f"{path} has format {number}, and this torchda reads formats up to {newest}. Upgrade it.")


def kind_of(header: Header) -> str:
    """The earliest archives were all checkpoints, and do not say so."""
    return header.get("kind", "checkpoint")


# A saved config has no number, so each of these changes must leave one of today's as it is.
_RENAMED = {
    r"^torchda\.models\.(arctan|burgers|decay|heat|lorenz63|lorenz84|lorenz96|lotka_volterra|sir):": (
        r"torchda.models.systems.\1:"
    ),
    r"^torchda\.assimilation\.spin_up:": "torchda.run.spin_up:",
}
_ADDED = {"observations": {"twin": False, "groups": None}, "training": {"network": None}}


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """A saved config, as plain data, with today's names and the keys that have been added since."""
    config = _renamed(config)
    config.setdefault("check", "auto")
    for section, keys in _ADDED.items():
        if isinstance(config.get(section), dict):
            config[section] = keys | config[section]
    if str(config.get("filter", {}).get("_target_")).endswith("LearnedFilter"):
        config["filter"].setdefault("relaxation", 0.0)
    return config


def _renamed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _renamed(own) for key, own in value.items()}
    if isinstance(value, list):
        return [_renamed(own) for own in value]
    if isinstance(value, str):
        for old, new in _RENAMED.items():
            value = re.sub(old, new, value)
    return value
