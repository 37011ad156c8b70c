"""Lorenz (1996), Predictability: a problem partly solved."""

from typing import Any


def lorenz96(t: Any, x: Any, p: Any) -> dict[str, Any]:
    """One vector state x on a ring; parameter forcing."""
    return {"x": (x.x.roll(-1) - x.x.roll(2)) * x.x.roll(1) - x.x + p.forcing}
