"""The neighbourhoods of a localised filter."""

import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.square_root import Earlier
from torchda.devices import sent
from torchda.errors import AssimilationWarning, InputError
from torchda.filters.tiles import FEWEST_SITES, Tiles
from torchda.models.geometry import FEWEST_IN_A_FIELD, Lengths, fixed_lengths, grid_spacing
from torchda.models.model import Model
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import Neighbourhoods, Places, Taper, require_independent, within_reach

T = TypeVar("T")


def fix_radius(filter: Any) -> None:
    """Checks a filter's radius, and keeps it in a form that can be hashed."""
    object.__setattr__(filter, "radius", fixed_lengths("filter.radius", filter.radius))


def neighbourhoods(
    context: Context, radius: Lengths, share: range | None = None, row: Tensor | None = None
) -> Neighbourhoods | None:
    """Of all variables, or of a `share` of them. None for a model without positions, which has nothing to localise."""
    if context.model.positions.isnan().all():
        return None
    return Neighbourhoods.of(context.sensors, radius, context.empty(), share, row)


def _tiles(context: Context, radius: Lengths, share: range | None, row: Tensor | None = None) -> Tiles | None:
    if context.device.type != "cpu" or context.model.size < FEWEST_SITES:
        return None
    return Tiles.if_large(Places.of(context.sensors, share, row), Taper(context.model.geometry, radius))


def require_localisable(context: Context, radius: Lengths, share: range | None = None) -> None:
    """Refuses sensors that cannot be localised, before any work is done."""
    _require_placed_fields(context.model)
    Taper(context.model.geometry, radius)
    if context.sensors.moving or context.model.sphere is not None:
        context.once(_warn_of_short_radius, radius)
    if not context.model.positions.isnan().all():
        require_independent(context.sensors)
        context.sensors.positions_in({})  # The sensors that stay in place need their positions too.
    if not context.sensors.moving and context.once(_tiles, radius, share) is None:
        context.once(neighbourhoods, radius, share)
    _require_sensors_in_reach(context, radius)


def _require_placed_fields(model: Model) -> None:
    """What has no position gets the mean of all sites' updates, which suits a global quantity and no field."""
    for state in () if model.positions.isnan().all() else model.states:
        unplaced = state.name not in model.nowhere and model.positions[state.place].isnan().all()
        if unplaced and state.size >= FEWEST_IN_A_FIELD:
            raise InputError(
                f"A localised filter needs to know where the components of '{state.name}' lie. Give it positions, or "
                f"positions={{'{state.name}': None}} if it belongs to the whole domain."
            )


def _require_sensors_in_reach(context: Context, radius: Lengths) -> None:
    model, sensors = context.model, context.sensors
    given = [name for name, sensor in sensors.sensors.items() if sensor.position is not None]
    given = [name for name in given if name not in sensors.stations]
    if not given or model.positions.isnan().all():
        return
    positions, sites = sensors.positions_in({}), model.positions[~model.positions[:, 0].isnan()]
    # A short radius has a warning of its own.
    spacing = grid_spacing(model.positions, model.geometry) or 0.0
    radius = [max(own, spacing) if own < math.inf else None for own in model.geometry.lengths("filter.radius", radius)]
    reached = within_reach(model, positions.nan_to_num(), sites, radius)[1].any(1)
    for name in given:
        for position in positions[sensors.places[name]][~reached[sensors.places[name]]].tolist():
            raise InputError(
                f"Sensor '{name}' is at {position}, out of reach of every variable, so it would update nothing. Check "
                "the order and the unit of its position, or raise filter.radius."
            )


def _warn_of_short_radius(context: Context, radius: Lengths) -> None:
    """The default radius counts grid points, and these positions may be in kilometres."""
    taper = Taper(context.model.geometry, radius)
    spacing = grid_spacing(taper.stretched(context.model.positions), taper.geometry)
    if spacing is not None and taper.reach < spacing:
        warnings.warn(
            f"The localisation radius is {taper.radius:g}, and neighbouring variables lie about {spacing:.3g} apart, "
            "so a measurement updates one place or none. Set filter.radius to a few times that distance.",
            AssimilationWarning,
            stacklevel=2,
        )


def nearby(
    measurement: Measurement, radius: Lengths, context: Context, share: range | None = None
) -> Neighbourhoods | None:
    """The `neighbourhoods` for one row."""
    return _of_row(neighbourhoods, measurement, radius, context, share)


def tiled(measurement: Measurement, radius: Lengths, context: Context, share: range | None = None) -> Tiles | None:
    """What takes their place if they would be large."""
    return _of_row(_tiles, measurement, radius, context, share)


def _of_row(make: Callable[..., T], measurement: Measurement, radius: Lengths, context: Context, share: Any) -> T:
    """The latest row's is kept, which an iterative filter asks for many times."""
    if not context.sensors.moving:
        return context.once(make, radius, share)
    kept, positions = context.once(_latest, make, radius, share), measurement.positions
    if not (kept and torch.allclose(positions, kept[0], rtol=0, atol=0, equal_nan=True)):
        kept[:] = positions, make(context, radius, share, positions)
    return kept[1]


def _latest(context: Context, *key: object) -> list[Any]:
    return []


def earlier_columns(measurement: Measurement, radius: Lengths, context: Context) -> Earlier | None:
    """What each of a row's values is conditioned on in a localised density. None for a model without positions."""
    if context.model.positions.isnan().all():
        return None
    if context.sensors.moving:
        return _earlier_columns(context, radius, measurement.positions)
    return context.once(_earlier_columns, radius)


def _earlier_columns(context: Context, radius: Lengths, positions: Tensor | None = None) -> Earlier:
    """Columns without a position count as the earliest, and as near to all. A track's padding is near to none."""
    positions = context.sensors.positions if positions is None else positions
    own, placed = torch.arange(len(positions), device="cpu").unsqueeze(1), ~positions[:, 0].isnan()
    everywhere = ~placed
    for name in context.sensors.moving:
        everywhere[context.sensors.places[name]] = False
    found, taper = within_reach(context.model, positions[placed], positions[placed], radius)
    near, weights = own.repeat(1, found.shape[1]), taper.new_zeros(len(own), found.shape[1])
    near[placed], weights[placed] = torch.cat([own[placed], own[:1]])[found, 0], taper
    far = own[everywhere].T.expand(len(own), -1)
    columns = torch.cat([far, near, own], 1)
    weights = torch.cat([placed.unsqueeze(1) | (far < own), weights * (near < own), torch.ones_like(own)], 1)
    # Half of the neighbours come later, and need no room.
    order = weights[:, :-1].argsort(1, descending=True)[:, : int((weights[:, :-1] > 0).sum(1).max())]
    order = torch.cat([order, torch.full_like(own, columns.shape[1] - 1)], 1)
    return sent(columns.gather(1, order), context.empty()), sent(weights.gather(1, order), context.empty())
