"""Keeps what was made for a model from one run to the next, for as long as what it was made from stays the same."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast
from weakref import WeakKeyDictionary

from torchda.models.model import Model

T = TypeVar("T")
_KEPT: WeakKeyDictionary[Model, dict[Hashable, tuple[object, object]]] = WeakKeyDictionary()


def remembered(model: Model, purpose: Hashable, source: object, make: Callable[[], T]) -> T:
    """The latest one for this purpose if its `source`, such as a digest, was equal. It must not refer to the model."""
    kept = _KEPT.setdefault(model, {})
    if purpose not in kept or kept[purpose][0] != source:
        kept[purpose] = source, make()
    return cast(T, kept[purpose][1])
