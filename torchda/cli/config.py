"""Where the config groups are, and how a user's own YAML joins them.

Settings that would take hours or the whole memory to spell out are refused before Hydra sees them.
"""

import difflib
import glob
import math
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import accumulate, product
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from torchda.errors import InputError

PACKAGE = Path(__file__).resolve().parents[1]
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
GROUPS = ("filter", "model", "experiment", "integrator", "training")
NEURAL_TWINS = ("lorenz63", "lorenz84", "lorenz96")  # The models whose twin experiment comes with nn_enkf.
OWN_FILES: dict[str, Path] = {}  # By the name under which Hydra knows each.
Place = tuple[str, ...]
DEEPEST = 32
# Aliases and interpolations may add this many values, and as many again for each that is written out.
ADDED, ADDED_FOR_EACH = 20_000, 50
# `${a.b}`, `${..b}` or `${oc.select:a.b}`, and the `$` with which a computed name such as `${rates.${kind}}` goes on.
_REFERENCE = re.compile(
    r"\$\{\s*+(?:oc\.(?:select|deprecated|dict\.\w+)\s*:\s*['\"]?)?(\.*+)([\w.\[\]-]*+)(?!\s*:)(?=(\$?))"
)


def choices(group: str) -> dict[str, str]:
    """A group's options, each with the comment at the top of its file."""
    files = sorted((CONF / group).glob("*.yaml")) if group in GROUPS else []
    lines = {file.stem: file.read_text(encoding="utf-8").splitlines() for file in files}
    return {name: next(line for line in text if "@package" not in line).lstrip("# ") for name, text in lines.items()}


def register_resolvers() -> None:
    token = uuid.uuid4().hex[:6]
    OmegaConf.register_new_resolver("unique", lambda: token, replace=True)
    OmegaConf.register_new_resolver("method", lambda task, filter: task if task == "optimize" else filter, replace=True)
    OmegaConf.register_new_resolver("example", lambda name: str(PACKAGE / "data" / name), replace=True)
    OmegaConf.register_new_resolver("stride", _stride, replace=True)
    OmegaConf.register_new_resolver("nearest", _nearest, replace=True)


def _stride(size: object, count: int) -> int:
    """That takes at most `count` of so many points. A bad size is refused later, by its name."""
    return max(1, math.ceil(size / count)) if isinstance(size, int) else 1


def _nearest(number: object, table: Mapping[object, object]) -> object:
    """The entry whose key is nearest to the number by ratio."""
    wanted = number if isinstance(number, int) and number > 0 else 1
    return table[min(table, key=lambda key: abs(math.log(float(str(key)) / wanted)))]


def for_hydra(arguments: list[str]) -> list[str]:
    """The command line with the user's files checked and registered, and the choice of filter open for real data."""
    for argument in arguments:
        if max(accumulate((sign in "[{") - (sign in "]}") for sign in argument), default=0) > DEEPEST:
            raise InputError(f"{argument.partition('=')[0]} is nested more than {DEEPEST} deep. Check the brackets.")
    for folder, group in product(config_folders(arguments), GROUPS):
        for file in Path(folder, group).glob("*.yaml"):
            with suppress(yaml.YAMLError):  # Hydra says so if the file is used.
                require_modest_file(file)
    arguments = [with_own_experiment(argument) for argument in arguments]
    given = {key.lstrip("+"): value for key, _, value in (argument.partition("=") for argument in arguments)}
    named = any(key.startswith(("filter", "training", "experiment")) for key in given)
    if (
        given.get("observations.file", "null") != "null"
        and given.get("model", "lorenz63") in NEURAL_TWINS
        and not named
    ):
        # argparse wants all overrides in one stretch.
        arguments.insert(next(n for n, text in enumerate(arguments) if "observations.file=" in text), "filter=auto")
    return arguments


def config_folders(arguments: list[str]) -> list[str]:
    """The value of --config-dir, which holds the user's own groups."""
    words = [word for argument in arguments for word in argument.split("=", argument.startswith("--"))]
    return [value for flag, value in zip(words, words[1:], strict=False) if flag in ("--config-dir", "-cd")]


def typed_path(text: str) -> Path:
    """Without the quotes that Hydra needs around an unusual value."""
    return Path(text.strip("'\"")).expanduser()


def with_own_experiment(argument: str) -> str:
    """Registers the files in `experiment=A.yaml,B.yaml` as the experiments `own`, `own_2` and so on."""
    key, _, value = argument.partition("=")
    if key != "experiment":
        return argument
    names = [value] if typed_path(value).is_file() else value.split(",")
    files = [index for index, name in enumerate(names) if typed_path(name).suffix in (".yaml", ".yml")]
    for count, index in enumerate(files, 1):
        path, names[index] = typed_path(names[index]), "own" if count == 1 else f"own_{count}"
        ConfigStore.instance().store(group="experiment", name=names[index], node=_experiment(path), package="_global_")
        OWN_FILES[names[index]] = path.absolute()
    return "experiment=" + ",".join(names)


def _experiment(path: Path) -> dict[str, Any]:
    """Paths in the file count from its own folder."""
    if not path.is_file():
        raise InputError(f"There is no experiment file {path}.")
    own = read_yaml(path)
    if isinstance(own, dict) and "format_version" in own:  # It is PEtab's, and nothing in it is a setting.
        own = {"model": {"source": path.name}}
    source = own["model"].get("source") if isinstance(own, dict) and isinstance(own.get("model"), dict) else None
    if is_petab := isinstance(source, str) and source.endswith((".yaml", ".yml")):
        own.setdefault("observations", {})
    for name in ("model", "observations"):
        if not isinstance(own, dict) or not isinstance(own.get(name), dict):
            close = difflib.get_close_matches(name, {str(key) for key in own} - {name}, 1)
            hint = f" Did you mean '{name}' by '{close[0]}'?" if close else ""
            raise InputError(f"{path} must have the sections `model` and `observations`.{hint}")
    if "defaults" in own:
        raise InputError(f"{path} cannot have `defaults`. Choose from a group as in `filter: enkf`.")
    for section in (own["observations"], own.get("predict")):
        if isinstance(section, dict) and isinstance(file := section.get("file"), str) and "${" not in file:
            section["file"] = str(path.absolute().parent / Path(file).expanduser())
    for part in ("states", "parameters"):
        for prior in own["model"][part].values() if isinstance(own["model"].get(part), dict) else ():
            if isinstance(prior, dict) and "members" in prior:
                prior["members"] = members_from(path.absolute().parent, prior["members"])
                own["model"].setdefault("source", None)
    if isinstance(own.get("save_members"), str):
        own["save_members"] = with_paths_from(path.absolute().parent, own["save_members"])
    for key in own["model"].keys() & {"process_noise", "trained"}:
        own["model"][key] = _with_arrays_from(path.absolute().parent, own["model"][key])
    if "truth" in own:
        own["truth"] = with_paths_from(path.absolute().parent, own["truth"])
    if isinstance(own["model"].get("source"), list):
        if isinstance(options := own["model"].get("simulator"), dict | None):
            folder = path.absolute().parent / (options or {}).get("cwd", "")
            own["model"]["simulator"] = {**(options or {}), "cwd": str(folder)}
    elif is_petab or ".py:" in str(source):
        own["model"]["source"] = str(path.absolute().parent / Path(own["model"]["source"]).expanduser())
    own = {key: value for key, value in own.items() if value is not None or key not in GROUPS}
    # `filter: enkf` chooses from a group, as it would on the command line. No built-in model is mixed in.
    defaults = [
        {f"override /{g}": own.pop(g)} for g in ("integrator", "training", "filter") if isinstance(own.get(g), str)
    ]
    if isinstance(own.get("filter"), dict) and "name" in own["filter"]:  # As in `filter: {name: letkf, radius: 500}`.
        defaults.append({"override /filter": str(own["filter"].pop("name"))})
    return {"defaults": [*defaults, {"override /model": None}], **own}


def _with_arrays_from(folder: Path, given: Any) -> Any:
    """A setting in which only some text is a path."""
    if isinstance(given, dict):
        return {key: _with_arrays_from(folder, own) for key, own in given.items()}
    return with_paths_from(folder, given) if str(given).endswith((".nc", ".npy", ".npz")) else given


def members_from(folder: Path, members: Any) -> Any:
    """A prior's key `members`, with its paths and patterns counted from the folder."""
    if isinstance(members, list):
        return [members_from(folder, own) for own in members]
    return with_paths_from(Path(glob.escape(str(folder))), members)


def with_paths_from(folder: Path, truth: Any) -> Any:
    """The setting `truth`, in which all text is a path but for the name of a `variable`."""
    if isinstance(truth, dict):
        return {key: own if key == "variable" else with_paths_from(folder, own) for key, own in truth.items()}
    return str(folder / Path(truth).expanduser()) if isinstance(truth, str) and "${" not in truth else truth


def read_yaml(path: Path) -> Any:
    """As plain data, with its interpolations as they are written."""
    require_modest_file(path)
    return OmegaConf.to_container(OmegaConf.load(path))


def require_modest_file(path: Path) -> None:
    """Goes through the parser's events, which takes no recursion and follows no alias."""
    anchors: dict[str | None, tuple[int, int]] = {}  # The size and the depth of each.
    opened: list[tuple[str | None, int, int]] = [(None, 0, 0)]  # The anchor, the values before it, the depth so far.
    total = 0
    for written, event in enumerate(yaml.parse(_text(path), yaml.SafeLoader)):
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            anchors[event.anchor] = 0, DEEPEST  # An alias inside its own anchor has no end.
            opened.append((event.anchor, total, 0))
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, inner = opened.pop()
            anchors[anchor] = total - before, (depth := inner + 1)
        elif isinstance(event, yaml.AliasEvent):
            size, depth = anchors.get(event.anchor, (1, 0))
            total += size
        elif isinstance(event, yaml.ScalarEvent):
            total += 1
        anchor, before, inner = opened[-1]
        opened[-1] = anchor, before, max(inner, depth)
        if len(opened) + depth > DEEPEST:
            raise InputError(
                f"{path}, line {event.start_mark.line + 1}: the settings are nested more than {DEEPEST} deep. Check "
                "the brackets, the indentation and the aliases."
            )
        if total > ADDED + ADDED_FOR_EACH * written:
            raise InputError(
                f"{path}, line {event.start_mark.line + 1}: the aliases stand for {total:,} values or more. Make a "
                "large array with `size:` in a prior, or in Python as file.py:name."
            )


def require_modest_interpolations(settings: dict[Any, Any]) -> None:
    nodes, sizes = dict(walk(settings)), dict[Place, int]()

    def size(place: Place, depth: int = 0) -> int:
        if depth > 2 * DEEPEST:
            raise InputError(f"Interpolations lead to {'.'.join(place)} through too many others. Write one value out.")
        while place not in nodes:  # It lies behind another interpolation, or nowhere.
            place = place[:-1]
        if place not in sizes:
            sizes[place] = 1  # A circle is refused when it is resolved.
            targets = [tuple(key.split(".")) for key, _ in references(place, nodes[place])]
            inner = [target for target in targets if target[:1] in nodes]
            inner += [(*place, name) for name, _ in _children(nodes[place])]
            sizes[place] += sum(size(part, depth + 1) for part in inner)
        return sizes[place]

    if size(()) > ADDED + ADDED_FOR_EACH * len(nodes):
        largest = max((place for place in sizes if isinstance(nodes[place], str)), key=sizes.__getitem__)
        raise InputError(
            f"The interpolations stand for {size(()):,} values, as in {'.'.join(largest)}. Make a large array with "
            "`size:` in a prior, or in Python as file.py:name."
        )


def walk(node: Any, place: Place = ()) -> Iterator[tuple[Place, Any]]:
    """Every section, list and value, with the keys that lead to it."""
    yield place, node
    for name, child in _children(node):
        yield from walk(child, (*place, name))


def references(place: Place, value: Any) -> Iterator[tuple[str, bool]]:
    """The dotted keys that a value's interpolations name, and whether each is only the beginning of a computed one."""
    for dots, key, computed in _REFERENCE.findall(value) if isinstance(value, str) else []:
        base = place[: -len(dots)] if dots else ()
        yield ".".join((*base, key.replace("[", ".").replace("]", "").lstrip("."))), bool(computed)


def _children(node: Any) -> list[tuple[str, Any]]:
    pairs = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else []
    return [(str(name), child) for name, child in pairs]


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not text in UTF-8 (byte {error.start}). Save it in that encoding.") from None
