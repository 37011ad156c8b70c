"""All that the command needs of Hydra beyond its documented calls. An upgrade of Hydra has only this file to break."""

import argparse
from contextlib import AbstractContextManager
from dataclasses import fields
from itertools import islice
from unittest import mock

from hydra.conf import HydraConf, JobConf, RunDir, SweepDir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from torchda.errors import InputError


def make_current(config: DictConfig) -> None:
    """Lets `${hydra:...}` refer to this config, as in a folder's name. Hydra itself does so only once a job starts."""
    HydraConfig.instance().set_config(config)


def hydra_keys() -> dict[tuple[str, ...], list[str]]:
    """By section, those of Hydra's own settings."""
    kinds = {("hydra",): HydraConf, ("hydra", "run"): RunDir, ("hydra", "sweep"): SweepDir, ("hydra", "job"): JobConf}
    keys = {section: [field.name for field in fields(kind)] for section, kind in kinds.items()}
    keys["hydra", "sweep"].append("mode")  # submitit's launchers read it.
    keys["hydra",].append("env")  # A group without keys.
    return keys


def swept_overrides(typed: list[str], most: int) -> list[list[str]]:
    """For each key its overrides, at most so many, in the order in which Hydra's sweeper combines them."""
    parser, options = OverridesParser.create(GlobalHydra.instance().config_loader()), {}
    for override in parser.parse_overrides(typed):
        key = override.get_key_element()
        if not override.is_sweep_override():
            options[key] = [f"{key}={override.get_value_element_as_str()}"]
        elif override.is_discrete_sweep():
            options[key] = [f"{key}={value}" for value in islice(override.sweep_string_iterator(), most)]
        else:
            raise InputError(f"Cannot sweep over '{override.input_line}'. List the values, as in {key}=1,2,3.")
        if not options[key]:
            raise InputError(f"'{override.input_line}' gives no value, so the sweep has no job.")
    return list(options.values())


def unchecked_help() -> AbstractContextManager[object]:
    """From Python 3.14 argparse checks that each help is a string, and in Hydra 1.3 one is a lazy object."""
    return mock.patch.object(argparse.ArgumentParser, "_check_help", lambda parser, action: None, create=True)
