"""The neighbourhoods of a localised filter."""

import warnings

import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.square_root import Earlier
from torchda.devices import sent
from torchda.errors import AssimilationWarning, InputError
from torchda.models.geometry import FEWEST_IN_A_FIELD, grid_spacing
from torchda.models.model import Model
from torchda.observations.measurement import Measurement
from torchda.observations.neighbourhoods import HALF_WIDTH_PER_RADIUS, Neighbourhoods, require_independent, within_reach


def neighbourhoods(context: Context, radius: float, share: range | None = None) -> Neighbourhoods | None:
    """Of all variables, or of a `share` of them. None for a model without positions, which has nothing to localise."""
    if context.model.positions.isnan().all():
        return None
    return Neighbourhoods.of(context.sensors, radius, context.empty(), share)


def require_localisable(context: Context, radius: float, share: range | None = None) -> None:
    """Refuses sensors that cannot be localised, before any work is done."""
    _require_placed_fields(context.model)
    if context.sensors.moving or context.model.sphere is not None:
        context.once(_warn_of_short_radius, radius)
    if context.sensors.moving:
        require_independent(context.sensors)
        context.sensors.positions_in({})  # The sensors that stay in place need their positions too.
    else:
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


def _require_sensors_in_reach(context: Context, radius: float) -> None:
    model, sensors = context.model, context.sensors
    given = [name for name, sensor in sensors.sensors.items() if sensor.position is not None]
    if not given or model.positions.isnan().all():
        return
    positions, sites = sensors.positions_in({}), model.positions[~model.positions[:, 0].isnan()]
    # A short radius has a warning of its own.
    radius = max(radius, grid_spacing(model.positions, model.geometry) or 0.0)
    reached = within_reach(model, positions.nan_to_num(), sites, radius)[1].any(1)
    for name in given:
        for position in positions[sensors.places[name]][~reached[sensors.places[name]]].tolist():
            raise InputError(
                f"Sensor '{name}' is at {position}, out of reach of every variable, so it would update nothing. Check "
                "the order and the unit of its position, or raise filter.radius."
            )


def _warn_of_short_radius(context: Context, radius: float) -> None:
    """The default radius counts grid points, and these positions may be in kilometres."""
    spacing = grid_spacing(context.model.positions, context.model.geometry)
    if spacing is not None and 2 * HALF_WIDTH_PER_RADIUS * radius < spacing:
        warnings.warn(
            f"The localisation radius is {radius:g}, and neighbouring variables lie about {spacing:.3g} apart, so a "
            "measurement updates one place or none. Set filter.radius to a few times that distance.",
            AssimilationWarning,
            stacklevel=2,
        )


def nearby(
    measurement: Measurement, radius: float, context: Context, share: range | None = None
) -> Neighbourhoods | None:
    """The `neighbourhoods` for one row."""
    if not context.sensors.moving:
        return context.once(neighbourhoods, radius, share)
    return context.once(_Latest, radius, share).at(measurement.positions)


class _Latest:
    """Keeps the latest row's neighbourhoods, which an iterative filter asks for many times."""

    def __init__(self, context: Context, radius: float, share: range | None) -> None:
        self.settings = context.sensors, radius, context.empty(), share
        self.kept: tuple[Tensor, Neighbourhoods] | None = None

    def at(self, positions: Tensor) -> Neighbourhoods:
        if self.kept is None or not torch.allclose(positions, self.kept[0], rtol=0, atol=0, equal_nan=True):
            self.kept = positions, Neighbourhoods.of(*self.settings, positions)
        return self.kept[1]


def earlier_columns(measurement: Measurement, radius: float, context: Context) -> Earlier | None:
    """What each of a row's values is conditioned on in a localised density. None for a model without positions."""
    if context.model.positions.isnan().all():
        return None
    if context.sensors.moving:
        return _earlier_columns(context, radius, measurement.positions)
    return context.once(_earlier_columns, radius)


def _earlier_columns(context: Context, radius: float, positions: Tensor | None = None) -> Earlier:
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
