"""Finds the run folders in those that a user names, reads their settings, and labels each by what sets it apart."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from torchda.migrations import upgraded_config

RUN_MARKS = {"summary.json", "results.nc", "checkpoint.npz", "error.txt", ".hydra"}
SWEEP_MARK = "multirun.yaml"
HTML_NAME, CSV_NAME = "comparison.html", "comparison.csv"
# These change no result.
UNRELATED = ("resume", "check", "checkpoint_seconds", "filter._target_")
MOST_EXTRA_KEYS = 3


@dataclass
class Found:
    """`runs` also lists the folders that should hold a run and do not. `replaced` ones are not among them."""

    runs: list[Path] = field(default_factory=list)
    replaced: list[Path] = field(default_factory=list)


def find(folders: Iterable[Path]) -> Found:
    found = Found()
    seen: dict[str, bool] = {}

    def visit(folder: Path, expected: bool) -> bool:
        """Whether the folder holds a run at any depth. One that is `expected` to is listed even if it does not."""
        if (real := os.path.realpath(folder)) in seen and (seen[real] or not expected):
            return seen[real]
        seen[real] = False
        try:
            names = sorted(os.listdir(folder), key=_natural)  # noqa: PTH208
            inner = [folder / name for name in names if not name.startswith(".") and (folder / name).is_dir()]
        except OSError:
            names, inner, expected = [], [], True
        if holds := bool(RUN_MARKS.intersection(names)):
            found.runs.append(folder)
        for child in inner:
            if re.fullmatch(r"earlier_\d+", child.name):
                found.replaced.append(child)
            else:
                holds |= visit(child, SWEEP_MARK in names and not os.path.lexists(child / HTML_NAME))
        if expected and not holds:
            found.runs.append(folder)
        seen[real] = holds or expected
        return seen[real]

    for folder in folders:
        visit(folder.parent if folder.name in RUN_MARKS and os.path.lexists(folder) else folder, True)
    found.replaced = [folder for folder in found.replaced if os.path.realpath(folder) not in seen]
    return found


def _natural(name: str) -> list[str | int]:
    """Sorts 2 before 10."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", name))]


@dataclass
class Settings:
    """`values` maps dotted keys and config groups to text. `typed` lists the keys given on the command line."""

    values: dict[str, str] = field(default_factory=dict)
    typed: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    from_command_line: bool = False


def read_settings(folder: Path) -> Settings:
    def load(name: str) -> Any:
        return yaml.load((folder / ".hydra" / name).read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))

    try:
        if not (folder / ".hydra").is_dir():
            return Settings()
        config = dict(_flat(upgraded_config(load("config.yaml"))))
        choices = load("hydra.yaml")["hydra"]["runtime"]["choices"]
        groups = {str(key): str(name) for key, name in choices.items() if name and not key.startswith("hydra/")}
        given = [override.partition("=")[0].lstrip("+~") for override in load("overrides.yaml")]
    except (OSError, yaml.YAMLError, LookupError, TypeError, AttributeError, ValueError, RecursionError):
        return Settings(problems=["Its settings in .hydra cannot be read."])
    # A value such as ${model.members} stands for that key's.
    values = groups | {
        key: config.get(text[2:-1], text) if text.startswith("${") else text
        for key, text in config.items()
        if key not in UNRELATED
    }
    typed = [key for name in given for key in ([name] if name in values else _below(name, values))]
    return Settings(values, typed, from_command_line=True)


def differing(settings: list[Settings]) -> list[str]:
    """The keys with more than one value among the runs that have them."""
    keys = dict.fromkeys(key for own in settings for key in own.values)
    return [key for key in keys if len({own.values[key] for own in settings if key in own.values}) > 1]


def labels(settings: list[Settings], folders: list[Path]) -> list[str]:
    """The filter, then the typed keys that differ. Runs still alike get other keys, and at last their folders."""
    varying = differing(settings)
    typed = dict.fromkeys([*(key for own in settings for key in own.typed), "runs", "seed"])
    keys = [key for key in typed if key in varying and key not in ("filter", "experiment")]
    if len({own.values.get("experiment") for own in settings if own.from_command_line}) > 1:
        keys.insert(0, "experiment")
    names = [
        " ".join([own.values.get("filter", folder.absolute().name), *_assignments(own, _own(own, keys))])
        for own, folder in zip(settings, folders, strict=True)
    ]
    for alike in _alike(names):
        own_keys = dict.fromkeys(key for place in alike for key in settings[place].values)
        extra = [key for key in own_keys if len({settings[place].values.get(key) for place in alike}) > 1]
        for place in alike:
            names[place] = " ".join([names[place], *_assignments(settings[place], extra[:MOST_EXTRA_KEYS])])
    for alike in _alike(names):
        short = len({folders[place].name for place in alike}) == len(alike)
        for place in alike:
            names[place] += f" ({folders[place].name if short else folders[place]})"
    return names


def _own(settings: Settings, keys: list[str]) -> list[str]:
    """A default goes without saying."""
    return [key for key in keys if key in settings.typed or not settings.from_command_line]


def _alike(names: list[str]) -> list[list[int]]:
    return [[i for i, other in enumerate(names) if other == name] for name in set(names) if names.count(name) > 1]


def _assignments(settings: Settings, keys: list[str]) -> list[str]:
    return [f"{key}={settings.values[key]}" for key in keys if key in settings.values]


def _below(section: str, values: dict[str, str]) -> list[str]:
    return [key for key in values if key.startswith(f"{section}.")]


def _flat(section: dict[Any, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is None or isinstance(value, bool):
            yield f"{prefix}{key}", {None: "null", True: "true", False: "false"}[value]
        else:
            yield f"{prefix}{key}", str(value).removesuffix(".0") if isinstance(value, float) else str(value)
