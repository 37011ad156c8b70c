"""Matches the names that the user asks for to the names in a header."""

import difflib
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from torchda.errors import InputError
from torchda.io.tables.grid import quote

_TIME_WORDS = r"t|times?|dates?|date_?time|time_?stamp|years?|months?|weeks?|days?|hours?|minutes?|seconds?"
_TIME = re.compile(rf"(?:{_TIME_WORDS})(?:_?\(.*\)|_?\[\D*\]|_utc)?")
_COMPONENT = re.compile(r"(.*?)\[(\d{1,9}(?:,\d{1,9})*)\]")
_SPACED_INDEX = re.compile(r"_?\[_?\d+(?:_?,_?\d+)*_?\]")


def fold(name: str) -> str:
    """The form in which names are compared."""
    visible = re.sub("[\ufeff\u200b\x00]", "", unicodedata.normalize("NFKC", name))
    folded = re.sub(r"[\s_]+", "_", visible.strip()).casefold()
    return _SPACED_INDEX.sub(lambda index: index[0].replace("_", ""), folded) if "[" in folded else folded


def stem(name: str) -> str:
    """The folded name without a component's index: `x` for `X[3]` or `X[3,1]`."""
    folded = fold(name)
    match = _COMPONENT.fullmatch(folded)
    return match[1] if match else folded


def is_among(name: str, wanted: Collection[str]) -> bool:
    """Whether the name is a wanted one, or a component of one."""
    return name in wanted or name.rpartition("[")[0] in wanted


def component_name(name: str, index: Iterable[int]) -> str:
    return f"{name}[{','.join(map(str, index))}]"


def is_time_name(name: str) -> bool:
    return _TIME.fullmatch(fold(name)) is not None


class Names:
    """The names in a header, or in the name column of a long table."""

    def __init__(self, names: Sequence[str], place: str, kind: str = "column") -> None:
        self.names, self.place, self.kind = names, place, kind
        self._positions: dict[str, list[int]] = defaultdict(list)
        for position, name in enumerate(names):
            self._positions[fold(name)].append(position)
        self._indices: dict[str, list[tuple[int, ...]]] = defaultdict(list)
        for match in filter(None, map(_COMPONENT.fullmatch, self._positions)):
            self._indices[match[1]].append(tuple(map(int, match[2].split(","))))

    def find(self, name: str) -> int | None:
        found = self._positions.get(fold(name), [])
        found = [position for position in found if self.names[position] == name] or found
        if len(found) > 1 and name.endswith("]"):  # `S [0]` is nearer to `S[0]` than `s [0]` is
            found = [i for i in found if re.sub(r"[ _]", "", self.names[i]) == re.sub(r"[ _]", "", name)] or found
        if len(found) > 1:
            raise InputError(
                f"{self.place}: {quote(name)} matches {len(found)} {self.kind}s, {self.listed(found)}. Rename one."
            )
        return found[0] if found else None

    def require(self, name: str, advice: str = "") -> int:
        position = self.find(name)
        if position is None:
            raise self.absent(name, advice)
        return position

    def expand(self, name: str) -> dict[str, int]:
        """The position of `name`, or else those of `name[0]`, ... or `name[0,0]`, ...; empty if there are none."""
        position = self.find(name)
        if position is not None:
            return {name: position}
        indices = self._indices.get(fold(name))
        if not indices:
            return {}
        indices = [index for index in indices if len(index) == 1] or indices
        indices.sort(key=len)
        if len(indices[0]) != len(indices[-1]):
            fewest, most = component_name(name, indices[0]), component_name(name, indices[-1])
            raise InputError(
                f"{self.place}: {quote(fewest)} and {quote(most)} differ in their number of indices. Rename one."
            )
        # An axis longer than the number of names has a gap, which is met before its end.
        axes = [range(min(max(axis), len(indices)) + 1) for axis in zip(*indices, strict=True)]
        components = (component_name(name, index) for index in itertools.product(*axes))
        return {component: self.require(component) for component in components}

    def select(self, wanted: Sequence[str], advice: str = "") -> dict[str, int]:
        positions: dict[str, int] = {}
        for name in wanted:
            found = self.expand(name)
            if not found:
                raise self.absent(name, advice)
            positions |= found
        owners: dict[int, str] = {}
        for name, position in positions.items():
            if owners.setdefault(position, name) != name:
                raise InputError(
                    f"{self.place}: {quote(owners[position])} and {quote(name)} both match "
                    f"{quote(self.names[position])}. Each needs a {self.kind} of its own."
                )
        return positions

    def time_candidates(self, wanted: Sequence[str]) -> list[int]:
        taken = {self.find(other) for other in wanted}
        return [i for i, candidate in enumerate(self.names) if i not in taken and is_time_name(candidate)]

    def time(self, name: str | None, wanted: Sequence[str]) -> int:
        if name is not None:
            return self.require(name, " The time option names the column of times.")
        found = self.time_candidates(wanted)
        if len(found) == 1:
            return found[0]
        problem = "several columns could hold the times" if found else "no column has a usual name for times"
        choices = self.listed(found or range(len(self.names)))
        raise InputError(f"{self.place}: {problem}. Set time to one of {choices}, or to a list of two: [date, clock].")

    def absent(self, name: str, advice: str = "") -> InputError:
        close = difflib.get_close_matches(fold(name), self._positions, n=1, cutoff=0.4)
        closest = f" The closest is {self.listed(self._positions[close[0]][:1])}." if close else ""
        found = self.listed(range(len(self.names))) or "none"
        if not name.isascii():
            advice += " If its letters were misread, set encoding, such as encoding=cp1250 or encoding=gbk."
        return InputError(f"{self.place}: there is no {self.kind} {quote(name)}. Found {found}.{closest}{advice}")

    def listed(self, positions: Iterable[int]) -> str:
        names = [self.names[position] for position in positions]
        return ", ".join(map(quote, names[:30])) + (", ..." if len(names) > 30 else "")
