"""Refuses the keys that nothing would read. Those of priors, sensors and filters are checked where these are made."""

import difflib
import importlib.util
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import hydra
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, ListConfig, OmegaConf

from torchda.cli.config import CONF, GROUPS, Place, read_yaml, references, require_modest_interpolations, walk
from torchda.cli.hydra_adapter import hydra_keys
from torchda.cli.messages import short_errors
from torchda.errors import InputError, suggest

SECTIONS = ("model", "observations", "training", "optimize", "train", "predict")


class CheckKeys(Callback):
    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        with short_errors(False):  # Hydra would turn an ordinary exception into a warning.
            require_known_keys([config])
            if config.get("resume") is not None:
                raise InputError(f"resume cannot be set in this way. Run: torchda resume={config.resume}")


def require_known_keys(configs: Sequence[DictConfig]) -> None:
    """For a run, or for all the jobs of a sweep. A key of the user's own is one that an interpolation names."""
    plain = [_plain(config) for config in configs]
    unknown: list[Place] = []
    for settings in plain:
        require_modest_interpolations(settings)
        _require_no_stray_parameter(settings)
        unknown += _unknown(settings)
    if unknown := _unused(unknown, plain):
        # The command line may have replaced the very value that named a file's own key.
        unknown = _unused(unknown, [_plain(_as_in_the_files(config)) for config in configs])
    if unknown:
        raise InputError(_refusal(unknown[0]))


def settings_of(config: DictConfig) -> dict[str, Any]:
    """Resolved, without the user's own keys, and with the default of each key that is not there."""
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    for place in list(_unknown(settings)):
        del (settings[place[0]] if len(place) > 1 else settings)[place[-1]]
    defaults = _defaults()
    settings = defaults | settings
    for name in (*SECTIONS, "filter", "integrator"):
        if not isinstance(settings.get(name), dict):
            raise InputError(f"{name} must be a section of keys and values, not {settings.get(name)!r}.")
    return settings | {name: defaults[name] | settings[name] for name in SECTIONS}


def default_members() -> int:
    return _defaults()["model"]["members"]


def _defaults() -> dict[str, Any]:
    settings = {
        key: value for key, value in read_yaml(CONF / "config.yaml").items() if key not in ("defaults", "hydra")
    }
    return settings | {"training": read_yaml(CONF / "training" / "fast.yaml")}


@cache
def _known() -> dict[Place, list[str]]:
    """By section."""
    defaults = _defaults()
    known: dict[Place, list[str]] = {(name,): list(defaults[name]) for name in SECTIONS}
    known[()] = [*defaults, "filter", "integrator", "hydra"]
    known["model",].append("size")
    return known | hydra_keys()


def _plain(config: DictConfig | ListConfig) -> Any:
    return OmegaConf.to_container(config)


def _unknown(settings: dict[Any, Any]) -> Iterator[Place]:
    for section, names in _known().items():
        node: Any = settings
        for name in section:
            node = node.get(name) if isinstance(node, dict) else None
        if isinstance(node, dict):
            yield from ((*section, key) for key in node if key not in names)


def _unused(keys: list[Place], configs: Iterable[dict[Any, Any]]) -> list[Place]:
    named = {found for config in configs for place, value in walk(config) for found in references(place, value)}

    def is_named(key: str) -> bool:
        return any(f"{to}.".startswith(f"{key}.") or (computed and key.startswith(to)) for to, computed in named)

    return [place for place in keys if not is_named(".".join(map(str, place)))]


def _as_in_the_files(config: DictConfig) -> DictConfig:
    typed = _plain(config.hydra.overrides.task)
    groups = [text for text in typed if text.partition("=")[0].lstrip("+~") in config.hydra.runtime.choices]
    return hydra.compose(config.hydra.job.config_name, groups, return_hydra_config=True)


def _refusal(place: Place) -> str:
    section, name = place[:-1], str(place[-1])
    key = ".".join((*section, name))
    elsewhere = [".".join((*own, name)) for own, names in _known().items() if name in names and "hydra" not in own]
    nearby = [other for other in dict.fromkeys([*_known()[section], *(() if section else GROUPS)]) if other != name]
    if not elsewhere and not difflib.get_close_matches(name, nearby):
        everywhere = {other: own for own, names in _known().items() for other in names if "hydra" not in own}
        elsewhere = [".".join((*everywhere[n], n)) for n in difflib.get_close_matches(name, everywhere, 1, 0.8)]
    hint = f"Did you mean {' or '.join(map(repr, elsewhere))}?" if elsewhere else suggest(name, nearby)
    return f"Unknown key '{key}'. {hint} A key of your own must be used, as ${{{key}}}."


def _require_no_stray_parameter(settings: dict[str, Any]) -> None:
    """A `+` would turn a mistyped parameter into a new one, which no function reads."""
    overrides = settings["hydra"]["overrides"]["task"]
    added = [match[1] for text in overrides if (match := re.match(r"\++model\.parameters\.(\w+)", text))]
    names = [str(place[2]) for place, _ in walk(settings) if len(place) == 3 and place[:2] == ("model", "parameters")]
    for name in added:
        if close := difflib.get_close_matches(name, set(names) - {name}, cutoff=0.7):
            words = _words_of_the_problem(settings)
            if name not in words and (meant := [other for other in close if other in words]):
                raise InputError(
                    f"No function or setting names the added parameter '{name}'. Did you mean "
                    f"'model.parameters.{meant[0]}', without the +? If it is read after all, list it in a YAML file."
                )


def _words_of_the_problem(settings: dict[str, Any]) -> set[str]:
    """Those of the settings' values, and of the code that they refer to."""
    texts = [value for place, value in walk(settings) if isinstance(value, str) and place[0] != "hydra"]
    source = str(settings["model"].get("source")).rpartition(":")[0]
    files = [Path(text.rpartition(":")[0]) for text in texts if ".py:" in text]
    files += [Path(source).parent / file for file in files]
    if source.startswith("torchda.") and (module := importlib.util.find_spec(source)) and module.origin:
        files.append(Path(module.origin))
    texts += [file.read_text("utf-8", "replace") for file in files if file.is_file()]
    return set(re.findall(r"\w+", "\n".join(texts)))
