"""Brings what earlier versions stored up to date, so that no other module need know of it."""

import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor

Contents = tuple[dict[str, Any], dict[str, "Tensor"]]  # A header, and tensors by name.
FORMAT = 2  # Of results, checkpoints, live states and weights.

# Format 1 could name a built-in system without its folder, as in torchda.models.sir:sir.
_SYSTEM = re.compile(r"^torchda\.models\.(arctan|burgers|decay|heat|lorenz63|lorenz84|lorenz96|lotka_volterra|sir):")


def upgraded_checkpoint(header: dict[str, Any], tensors: dict[str, "Tensor"]) -> Contents:
    """Format 1 holds no description of its problem, so only its settings, its data and its functions are compared."""
    cycles = {f"group{number}.": group["cycle"] for number, group in enumerate(header.get("groups", []))}
    for prefix, cycle in (cycles | {"": header["cycle"]}).items():
        cycle["identity"].pop("device", None)
        cycle["problem"] = {}
        _add_trial_inputs(tensors, f"{prefix}fingerprint", len(cycle["identity"]["inputs"]))
        if (alarm := tensors[f"{prefix}alarm"]).ndim == 1:  # An alarm of the earliest kind starts afresh.
            tensors[f"{prefix}alarm"] = alarm.new_zeros(len(alarm), 3)
    if "loop" in header:
        # A twin experiment's truth is solved more exactly now, which changes its measurements' last digits.
        header["loop"] |= {"parts": {}, "other_solver": True}
    return header, tensors


def upgraded_summary(summary: dict[str, Any]) -> dict[str, Any]:
    """Format 1 called only the sampler exact, and took a Kalman filter for the user only where that was."""
    chosen_kalman = summary["filter"] == "EKF" and "choice" in summary
    estimated = summary["complete"] or summary["filter"] not in ("SMC", "ESMDA")
    return {"exact": summary.get("sampler", {}).get("exact", chosen_kalman), "estimated": estimated} | summary


def upgraded_weights(header: dict[str, Any], tensors: dict[str, "Tensor"]) -> Contents:
    _add_trial_inputs(tensors, "functions", 0)
    return header, tensors


def upgraded_training(header: dict[str, Any], tensors: dict[str, "Tensor"]) -> Contents:
    return upgraded_weights(header | {"problem": {}}, tensors)


def _add_trial_inputs(tensors: dict[str, "Tensor"], fingerprint: str, count: int) -> None:
    """Those at which format 1 probed every function."""
    if (times := tensors.get(f"{fingerprint}.times")) is not None:
        inputs = times.new_tensor([1 + index / 8 for index in range(count)])
        tensors[f"{fingerprint}.inputs"] = inputs.repeat(len(times), 1)


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """A saved config, as plain data, with today's names and the keys that have been added since."""
    config = _with_systems_renamed(config)
    config.setdefault("check", "auto")
    added = {"observations": {"twin": False, "groups": None}, "training": {"network": None}}
    for section, keys in added.items():
        if isinstance(config.get(section), dict):
            config[section] = keys | config[section]
    if str(config.get("filter", {}).get("_target_")).endswith("LearnedFilter"):
        config["filter"].setdefault("relaxation", 0.0)
    return config


def _with_systems_renamed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_systems_renamed(own) for key, own in value.items()}
    if isinstance(value, list):
        return [_with_systems_renamed(own) for own in value]
    if not isinstance(value, str):
        return value
    value = value.replace("torchda.assimilation.spin_up:", "torchda.run.spin_up:")
    return _SYSTEM.sub(r"torchda.models.systems.\1:", value)
