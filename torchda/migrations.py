"""Brings what earlier versions stored up to date, so that no other module need know of it."""

import re
from typing import Any

# Format 1 could name a built-in system without its folder, as in torchda.models.sir:sir.
_SYSTEM = re.compile(r"^torchda\.models\.(arctan|burgers|decay|heat|lorenz63|lorenz84|lorenz96|lotka_volterra|sir):")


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
    return _SYSTEM.sub(r"torchda.models.systems.\1:", value) if isinstance(value, str) else value
