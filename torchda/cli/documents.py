"""Reads a user's YAML, and refuses settings that would take hours or the whole memory to spell out."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf

from torchda.errors import InputError

Place = tuple[str, ...]
DEEPEST = 32
# Aliases and interpolations may add this many values, and as many again for each that is written out.
ADDED, ADDED_FOR_EACH = 20_000, 50
# `${a.b}`, `${..b}` or `${oc.select:a.b}`, and the `$` with which a computed name such as `${rates.${kind}}` goes on.
_REFERENCE = re.compile(
    r"\$\{\s*+(?:oc\.(?:select|deprecated|dict\.\w+)\s*:\s*['\"]?)?(\.*+)([\w.\[\]-]*+)(?!\s*:)(?=(\$?))"
)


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
