"""Makes the library's objects from plain config data."""

import difflib
import importlib
import inspect
import re
import sys
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchda as da
from torchda.cli.config import members_from
from torchda.cli.learned import LearnedKeys
from torchda.cli.messages import without_filter
from torchda.core.filter import AnyFilter
from torchda.errors import InputError, as_numbers, require_choice, require_flag, require_integer, require_number
from torchda.limits import require_memory
from torchda.models.gridded import holds_variable, is_gridded
from torchda.models.layout import require_room_for
from torchda.models.priors import ScatteredNormal
from torchda.observations.clock import Clock
from torchda.simulators.remote.roles import run_file

PRIORS = {name: law for name, law in vars(torch.distributions).items() if name[0].isupper() and isinstance(law, type)}
PRIORS |= {"TruncatedNormal": da.TruncatedNormal, "LogUniform": da.LogUniform, "ScatteredNormal": ScatteredNormal}
# Keys under `model` that other keys refer to.
DEFAULTS_FOR_OTHERS = {"members", "minutes", "degree", "index_set", "orders", "coefficient_noise"}
DEFAULTS_FOR_OTHERS |= {"method", "step", "size"}
SOURCE_KEYS = ("file", "twin", "groups", "count", "interval", "truth", "realisations")
NOISE_LAWS = {name: getattr(da.noise, name) for name in da.noise.__all__}


def call(label: str, factory: Callable[..., Any], settings: Any) -> Any:
    """`factory(**settings)`, with a message that says where in the config a failure comes from."""
    if not isinstance(settings, dict):
        raise InputError(f"{label} must be a section of keys and values, not {settings!r}.")
    parameters = inspect.signature(factory).parameters
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in settings:
            require_choice(f"key in {label}:", key, [name for name in parameters if name != "validate_args"])
    try:
        return factory(**settings)
    except (TypeError, ValueError) as error:
        text = " ".join(str(error).split())
        raise InputError(text if label.split(".")[0] + "." in text else f"{label}: {text}") from error


class Builder:
    """`home` is the folder that relative paths count from."""

    def __init__(self, config: dict[str, Any], home: Path) -> None:
        self.config, self.home = config, home
        self._modules: dict[str, Any] = {}

    def filter(self, **changes: Any) -> AnyFilter | LearnedKeys | None:
        """None leaves the choice to `assimilate`. A filter that is still to be trained is given as its keys."""
        settings = self.config["filter"] | changes
        if (target := settings.pop("_target_")) is None:
            if settings:
                raise InputError(without_filter(f"filter.{next(iter(settings))}"))
            return None
        kind = self._lookup(target if ":" in target else ":".join(target.rsplit(".", 1)))
        if kind is da.filters.LearnedFilter:
            keys = call("filter", LearnedKeys, settings | {"network": self._function(settings.get("network"))})
            return keys if keys.weights is None else keys.loaded(self.home / Path(str(keys.weights)).expanduser())
        if "training" in settings:
            settings["training"] = self._training(settings["training"])
        if kind in (da.filters.Var3D, da.filters.Var4D):
            settings |= {key: self._function(settings[key]) for key in ("background", "climate") if key in settings}
        if isinstance(settings.get("static"), dict | str):
            settings["static"] = self.covariance(settings["static"])
        return call("filter", kind, settings)

    def _training(self, settings: Any) -> da.Training:
        if isinstance(settings, dict):
            settings = settings | {"network": self._function(settings.get("network"))}
            if isinstance(settings.get("callbacks"), list):
                settings["callbacks"] = [self._function(callback) for callback in settings["callbacks"]]
        return call("training", da.Training, settings)

    def integrator(self) -> da.Integrator:
        settings = self.config["integrator"]
        return call("integrator", da.Integrator, {**settings, "method": self._function(settings["method"])})

    @cached_property
    def petab(self) -> da.PetabProblem | None:
        """If the model's source is the YAML file of one."""
        if not (isinstance(source := self.config["model"]["source"], str) and source.endswith((".yaml", ".yml"))):
            return None
        return da.read_petab(self.home / Path(source).expanduser())

    def model(self, changes: dict[str, Any] | None = None) -> da.Model:
        """`changes` replaces some of the states and parameters."""
        settings = dict(self.config["model"])
        file = settings.pop("trained", None)
        model = self._as_posed(settings, changes)
        if file is None:
            return model
        return da.TrainedModel.load(self.home / Path(str(file)).expanduser(), model, self.sensors())

    def _as_posed(self, settings: dict[str, Any], changes: dict[str, Any] | None) -> da.Model:
        if "size" in settings:
            require_integer("model.size", settings["size"], 4)
            require_memory(1e3 * settings["size"], f"A model of size {settings['size']}", "Lower model.size.")
        given, simulator = settings.pop("source"), settings.pop("simulator", None)
        source = self._source(given, simulator) if self.petab is None else self.petab.model
        settings = {key: value for key, value in settings.items() if key not in DEFAULTS_FOR_OTHERS}
        if isinstance(source, da.Model):
            if keys := [key for key, value in settings.items() if value] + list(changes or {}):
                raise InputError(f"model.source is a whole Model, so set {keys[0]} there and not in the config.")
            return source
        for name, value in (changes or {}).items():
            require_choice("variable in observations.truth:", name, [*settings["states"], *settings["parameters"]])
            part = "states" if name in settings["states"] else "parameters"
            settings[part] = {**settings[part], name: value}
        for part in ("states", "parameters"):
            if isinstance(settings[part], dict):
                others = list(settings[part]) if part == "parameters" else []
                settings[part] = {n: self._prior(f"model.{part}.{n}", own, others) for n, own in settings[part].items()}
        if settings.get("counters") is None:  # Its default is no list, because Hydra merges no mapping into one.
            settings["counters"] = ()
        if isinstance(settings["process_noise"], dict):
            settings["process_noise"] = {n: self.covariance(level) for n, level in settings["process_noise"].items()}
        if isinstance(settings["positions"], dict):
            settings["positions"] = {name: self._coordinates(own) for name, own in settings["positions"].items()}
        return call("model", da.Model, {"rhs": source, **settings})

    def covariance(self, given: Any) -> Any:
        """The keys of a `Covariance`, with files counted from `home`; or a plain standard deviation."""
        if isinstance(given, dict):
            return {key: self.covariance(own) for key, own in given.items()}
        if isinstance(given, str) and given.endswith((".nc", ".npy")):
            return self.home / Path(given).expanduser()
        return self._function(given)

    def _coordinates(self, given: Any) -> Any:
        """A `law` computes a field's positions. `file.py:name` may stand for them, or for those along one axis."""
        if isinstance(given, dict) and "law" in given:
            return self._prior("model.positions", given)
        if isinstance(given, dict):
            return {axis: self._function(own) for axis, own in given.items()}
        return self._function(given)

    def _source(self, source: Any, simulator: Any) -> Any:
        """A list is a program and its arguments. A function is a simulator if there is a section for that."""
        if source is None:
            return None
        if isinstance(simulator, dict):
            simulator = {key: self._function(value) if key == "executor" else value for key, value in simulator.items()}
        if isinstance(source, list):
            options = {} if simulator in (None, True) else simulator
            program = partial(da.Simulator.command, source)
            return call(
                "model.simulator", program, {"cwd": self.home, **options} if isinstance(options, dict) else options
            )
        found = self._lookup(source)
        if simulator in (None, False):
            return found
        return call("model.simulator", partial(da.Simulator, found), {} if simulator is True else simulator)

    def _function(self, given: Any) -> Any:
        """What `file.py:name` refers to. Anything else stands for itself."""
        return self._lookup(given) if isinstance(given, str) and ":" in given else given

    def sensors(self) -> dict[str, da.Sensor]:
        given = self.config["observations"]["sensors"] or {}
        return {str(name): self._sensor(f"observations.sensors.{name}", own) for name, own in given.items()}

    def observations(self, model: da.Model) -> da.Observations:
        config, settings, sensors = self.config, self.table_settings(), self.sensors()
        file, twin, groups, count, interval, truth, realisations = (config["observations"][key] for key in SOURCE_KEYS)
        require_flag("observations.twin", twin)
        if self.petab is not None:
            given = settings | {"file": file, "sensors": sensors, "groups": groups, "realisations": realisations}
            for key in (key for key, value in given.items() if value and key != "time_unit"):
                raise InputError(f"A PEtab problem has its own observations, so leave observations.{key} out.")
            times = self.petab.observations
            if not twin:
                return times
            sensors, truth = dict(times.sensors), self.petab.nominal | (truth or {})
            start = times.start if config["start"] is None else config["start"]
        elif file is None:
            start, times = self._twin_times(count, interval, settings)
        elif groups is not None:
            raise InputError(
                "observations.groups is for a twin experiment. Name a table's column in observations.group."
            )
        else:
            start, times = config["start"], self.table(file, sensors, settings)
            if not twin:
                return times
        # The truth has its own integrator, so that `integrator=` changes the filter and never the data.
        method, step = self._function(config["model"]["method"]), config["model"]["step"]
        integrator = None if method is None and step is None else da.Integrator(method or "rk4", step)
        options = {"start": start, "runs": config["runs"], "seed": config["seed"], "integrator": integrator}
        if realisations is not None:
            realisations = tuple(realisations) if isinstance(realisations, list) else realisations
            return da.simulate_realisations(self.model(truth), sensors, times, realisations, **options)
        truth = {name: value for name, value in (truth or {}).items() if name not in model.constants}
        return da.simulate(model, sensors, times, truth=truth, groups=groups, **options)

    def table_settings(self) -> dict[str, Any]:
        """The keys that say how a table is read."""
        return {
            key: value for key, value in self.config["observations"].items() if key not in ("sensors", *SOURCE_KEYS)
        }

    def table(self, file: Any, sensors: dict[str, da.Sensor], settings: dict[str, Any]) -> da.Observations:
        inputs = {
            name: call(f"observations.inputs.{name}", da.Input, given) if isinstance(given, dict) else given
            for name, given in (settings["inputs"] or {}).items()
        }
        options = {key: value for key, value in settings.items() if value is not None}
        options["inputs"] = inputs
        path = Path(str(file)).expanduser()
        return da.read_observations(path if self.home == Path.cwd() else self.home / path, sensors, **options)

    def _twin_times(self, count: Any, interval: Any, settings: dict[str, Any]) -> tuple[float, Any]:
        require_integer("observations.count", count, 1)
        require_number("observations.interval", interval, 0, above=True)
        require_memory(1e3 * count, f"{count} observations", "Lower observations.count.")
        if settings.get("window") is not None:
            raise InputError(
                "observations.window gathers the lines of a table. Give observations.file, or leave it out."
            )
        start = self.config["start"] or 0.0
        from_table = any(settings.get(key) for key in ("inputs", "random_inputs", "group"))
        if from_table or Clock.starting(start).origin is not None:
            raise InputError(
                "Without observations.file the run is a twin experiment, which has no dates or inputs, and no column "
                "of groups. To simulate at the rows of a table, give the file and observations.twin=true."
            )
        return start, start + interval * np.arange(1, count + 1)

    def _prior(self, label: str, given: Any, others: Sequence[str] = ()) -> Any:
        """An argument of the law may name one of the `others`, or a function of them."""
        if not isinstance(given, dict):
            return self._function(given)
        if "members" in given and "law" not in given:
            return self._samples(label, given)
        law, settings = self._law(label, given, PRIORS)
        size = settings.pop("size", None)
        arguments = {key: self._argument(f"{label}.{key}", value, others) for key, value in settings.items()}
        if law is torch.distributions.LKJCholesky:
            require_integer(f"{label}.dim", settings.get("dim"), 2)
            arguments["dim"] = settings["dim"]
        if size is not None:
            for length in (shape := size if isinstance(size, list) else [size]):
                require_integer(f"{label}.size", length, 1)
            require_room_for(label, shape)

        def made(p: Any) -> Any:
            numbers = {key: value(p) if callable(value) else value for key, value in arguments.items()}
            scalars = [key for key, value in numbers.items() if size is not None and getattr(value, "ndim", 1) == 0]
            return call(label, law, numbers | {key: numbers[key].expand(size) for key in scalars})

        return made if any(map(callable, arguments.values())) else made(None)

    def _samples(self, label: str, given: dict[str, Any]) -> da.Samples:
        """From files, a list of numbers, or `file.py:name`. The default variable has the prior's name."""
        members, name = members_from(self.home, given["members"]), label.split(".", 2)[2]
        if isinstance(members, str) and ".py:" in members:
            members = self._lookup(re.sub(r"\[([*?[])\]", r"\1", members))
        elif "variable" not in given and is_gridded(members) and holds_variable(members, name):
            given = given | {"variable": name}
        return call(label, da.Samples, given | {"members": members})

    def _argument(self, label: str, given: Any, others: Sequence[str]) -> Any:
        if isinstance(given, str) and others:
            if ":" in given:
                return self._lookup(given)
            require_choice(f"parameter in {label}:", given, others)
            return itemgetter(given)
        return as_numbers(label, given, finite=False)

    def _sensor(self, label: str, given: Any) -> da.Sensor:
        settings = dict(given) if isinstance(given, dict) else {"measures": given}
        if isinstance(measures := settings.get("measures"), str) and ":" in measures.split("[")[0]:
            settings["measures"] = self._lookup(measures)
        if isinstance(settings.get("noise"), dict):
            law, arguments = self._law(f"{label}.noise", settings["noise"], NOISE_LAWS)
            if law in NOISE_LAWS.values():
                arguments = {key: self._function(value) for key, value in arguments.items()}
            settings["noise"] = call(f"{label}.noise", law, arguments)
        elif ".py:" in str(settings.get("noise")):
            settings["noise"] = self._lookup(settings["noise"])
        if "track" in settings:
            settings["track"] = self._function(settings["track"])
        return call(label, da.Sensor, settings)

    def _law(self, label: str, given: dict[str, Any], known: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        settings = dict(given)
        if "law" not in settings:
            close = difflib.get_close_matches("law", map(str, settings), 1)
            hint = f"Did you mean 'law' by '{close[0]}'?" if close else f"Add one of: {', '.join(known)}."
            raise InputError(f"{label} has no key 'law'. {hint}")
        name = str(settings.pop("law"))
        if ":" in name:
            return self._lookup(name), settings
        require_choice(f"law in {label}:", name, known)
        return known[name], settings

    def _lookup(self, reference: Any) -> Any:
        """`file.py:name` or `package.module:name`. A file may also be named from the folder of the model's file."""
        where, _, name = str(reference).rpartition(":")
        if not where:
            raise InputError(f"'{reference}' must name a file and something in it, as in pump.py:tank.")
        if where.endswith(".py"):
            file, beside_model = self.home / where, self._model_folder() / where
            where = str(beside_model if beside_model.is_file() and not file.is_file() else file)
        if where not in self._modules:
            self._modules[where] = _loaded(where)
        require_choice(f"name in {where}:", name, [n for n in vars(self._modules[where]) if not n.startswith("__")])
        return getattr(self._modules[where], name)

    def _model_folder(self) -> Path:
        model = self.config["model"]
        if isinstance(model["source"], list):
            return self.home / (model["simulator"].get("cwd", "") if isinstance(model["simulator"], dict) else "")
        return (self.home / str(model["source"]).rpartition(":")[0]).parent


def _loaded(where: str) -> Any:
    try:
        if not where.endswith(".py"):
            return importlib.import_module(where)
        sys.path.append(str(Path(where).parent))  # Its neighbours can be imported, as for a script.
        return run_file(f"torchda_user_{Path(where).stem}", where)
    except Exception as error:
        raise InputError(f"Cannot load {where}: {type(error).__name__}: {error}") from error
