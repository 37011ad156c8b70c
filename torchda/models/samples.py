"""A prior that is given by its members: how they are dealt out, which cells they mask, and where they lie."""

import math
import numbers
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, constraints

from torchda.algebra import polar
from torchda.devices import sent
from torchda.errors import InputError

if TYPE_CHECKING:
    from torchda.models.gridded import Gridded

BLUR = 0.2  # How far a copy of a member is moved away from it, in the members' standard deviations.
MOST_MIXED = 2e9  # Operations. Where mixing would take more, the members are so many that plain copies will do.


class Samples(Distribution):
    """A prior from members that you have, such as a forecast ensemble. All the `Samples` of a model stay paired.

    A filter of as many members starts from these, in order. One of fewer takes a random choice. One of more gets
    blurred copies, with exactly their mean and covariance. Cells that are NaN in every member are masked.

    Args:
        members: An array or tensor (members, ...); an xarray object or a NetCDF file with an axis of members; or a
            list with one of those for each member, or a pattern such as "forecast/*.nc".
        variable: Its name in the files or the dataset, if they have several.
        dim: The axis of members. By default that named `member` or the like, or else the time, or else the first.
        fill: What the model's functions see in masked cells. By default the member's value in the nearest other cell.
    """

    arg_constraints = {}
    has_rsample = True

    def __init__(
        self, members: Any, variable: str | None = None, *, dim: str | None = None, fill: float | None = None
    ) -> None:
        from torchda.models.gridded import is_gridded, read_members

        self.grid: Gridded | None = None
        if is_gridded(members):
            members, self.grid = read_members(members, variable, dim)
        elif variable is not None or dim is not None:
            raise InputError(
                "variable and dim are for files and xarray. An array has its members along the first axis."
            )
        if fill is not None and (isinstance(fill, bool) or not isinstance(fill, numbers.Real)):
            raise InputError(f"fill must be a number, or None for the nearest cell's value, not {fill!r}.")
        self.values, self.fill = _as_members(members), fill  # (count, *shape), as they were given.
        self.count, shape = len(self.values), self.values.shape[1:]
        super().__init__(event_shape=shape, validate_args=False)
        self.mask = self._masked_cells()  # In the field's shape.
        self.masks = bool(self.mask.any())
        if self.masks:
            from scipy.ndimage import distance_transform_edt

            nearest = distance_transform_edt(self.mask.numpy(), return_distances=False, return_indices=True)
            self.nearest = torch.from_numpy(np.ravel_multi_index(tuple(nearest), shape).ravel())

    def __repr__(self) -> str:
        masked = f", with {int(self.mask.sum()):,} masked cells" if self.masks else ""
        return f"Samples({self.count} members of shape {tuple(self.event_shape)}{masked})"

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    @property
    def mean(self) -> Tensor:
        return self.values.mean(0, dtype=torch.float64)

    @property
    def variance(self) -> Tensor:
        return self.values.double().var(0)

    def rsample(self, sample_shape: torch.Size | list[int] | tuple[int, ...] = ()) -> Tensor:
        draws = self.dealt(deal(self.count, math.prod(sample_shape), None))
        return draws.reshape((*sample_shape, *self.event_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        raise InputError("This method needs the prior's density, and da.Samples has none. Use an ensemble filter.")

    def dealt(self, hand: Tensor | slice) -> Tensor:
        """The members (count, components) of a `deal`, as new float64 on the CPU, with zero in masked cells."""
        mixed = isinstance(hand, Tensor) and hand.is_floating_point()
        values = self.values.reshape(self.count, -1).cpu()[slice(None) if mixed else hand].to(torch.float64, copy=True)
        if self.masks:
            values.masked_fill_(self.mask.flatten(), 0.0)
        if isinstance(hand, Tensor) and mixed:
            mean = values.mean(0)
            return torch.addmm(mean, hand, values - mean)
        return values

    def shown(self, field: Any) -> Any:
        """The field (..., *shape) as a user's function sees it."""
        if self.fill is not None:
            return self.covered(field, self.fill)
        nearest = sent(self.nearest, field) if isinstance(field, Tensor) else self.nearest
        return field.flatten(-self.mask.ndim)[..., nearest].reshape(field.shape)

    def covered(self, field: Any, value: float = 0.0) -> Any:
        """The field with this value in its masked cells."""
        return torch.where(sent(self.mask, field) if isinstance(field, Tensor) else self.mask, value, field)

    def require_within(self, name: str, lower: Tensor, upper: Tensor) -> None:
        """A few values may lie beyond the bounds (components,), and are moved onto them. Most of them is a slip."""
        first = self.values[0].detach().cpu().flatten()
        if lower.isfinite().any() or upper.isfinite().any():
            members = self.values.detach().cpu().reshape(self.count, -1)
            if (
                2 * sum(int(((own < lower) | (own > upper)).sum()) for own in members)
                > self.count * first.isfinite().sum()
            ):
                raise InputError(f"Most values of the members of '{name}' lie outside its bounds. Check their units.")

    def _masked_cells(self) -> Tensor:
        mask = self.values[0].isnan().cpu()
        if mask.all():
            raise InputError(f"{self._member(0)} holds nothing but NaN or missing values.")
        step = max(1, 2**20 // mask.numel())
        for first in range(0, self.count, step):
            some = self.values[first : first + step].detach().cpu()
            for number, *cell in (some.isinf() | (some.isnan() != mask)).nonzero()[:1].tolist():
                where = f" at {cell}" if cell else ""
                if some[(number, *cell)].isinf():
                    raise InputError(f"{self._member(first + number)} is infinite{where}. Leave that member out.")
                bad, good = (0, first + number) if mask[tuple(cell)] else (first + number, 0)
                other = self._member(good).replace("Member ", "member ")
                raise InputError(
                    f"{self._member(bad)} is NaN or missing{where}, where {other} has a value. A cell is masked only "
                    "if it is NaN in every member. Leave that member out, fill its gaps, or set those cells to NaN in "
                    "all members."
                )
        return mask

    def _member(self, number: int) -> str:
        return str(self.grid.files[number]) if self.grid and self.grid.files else f"Member {number}"


def _as_members(given: Any) -> Tensor:
    """Single precision stays so, and an array is not copied."""
    try:
        if isinstance(given, list | tuple) and given and all(isinstance(own, Tensor) for own in given):
            given = torch.stack(list(given))
        if not isinstance(given, Tensor):
            array: Any = np.ma.asarray(given)
            array = array if array.dtype in ("f4", "f8") else array.astype(float, casting="same_kind")
            given = torch.from_numpy(np.require(array.filled(np.nan), requirements=["C", "W"]))
    except (TypeError, ValueError, RuntimeError):
        raise InputError("Samples takes numbers, in one shape for all members: (members, ...).") from None
    if given.is_complex() or not given.ndim or len(given) < 2 or not given.numel():
        raise InputError(
            f"Samples needs two or more members of real numbers along the first axis, and got the shape "
            f"{tuple(given.shape)}. Give a known state as a plain array."
        )
    return given if given.is_floating_point() else given.double()


def deal(given: int, count: int, rng: Generator | None) -> Tensor | slice:
    """How `count` members come from so many given ones: their indices, or weights (count, given) of their anomalies."""
    if count == given:
        return slice(None)
    order = torch.randperm(given, generator=rng, device="cpu")
    if count < given:
        return order[:count].sort().values
    copies = torch.cat([torch.arange(given, device="cpu").repeat(count // given), order[: count % given]])
    if count * given**2 > MOST_MIXED:
        return copies
    # Plain copies would never part again. Orthonormal weights that sum to zero keep the mean and the covariance.
    weights = torch.randn(count, given, generator=rng, dtype=torch.float64, device="cpu") * (BLUR / given**0.5)
    weights[torch.arange(count, device="cpu"), copies] += 1
    weights = weights - weights.mean(0)
    weights = (
        weights - weights.mean(1, keepdim=True) + 1 / math.sqrt(count * given)
    )  # Its one null direction is filled.
    return polar(weights) * math.sqrt((count - 1) / (given - 1))


def require_paired(samples: Mapping[str, Samples]) -> None:
    (first, one), *others = samples.items()
    for name, other in others:
        if other.count != one.count:
            raise InputError(
                f"'{first}' has {one.count} members and '{name}' has {other.count}. They are paired by member, so "
                "give both as many."
            )
    labelled = {name: own.grid.labels for name, own in samples.items() if own.grid and own.grid.labels}
    for name, labels in labelled.items():
        first, order = next(iter(labelled.items()))
        if labels != order and set(labels) == set(order):
            raise InputError(f"'{first}' and '{name}' list their members in different orders. Sort both with sortby.")


def places_of(
    samples: Mapping[str, Samples], states: Collection[str], positions: Any, sphere: float | None
) -> tuple[Any, float | None]:
    """The model's `positions` and `sphere`, with the data's own where the user gave none."""
    if not isinstance(positions, Mapping):
        return positions, sphere
    grids = {
        name: own.grid for name, own in samples.items() if own.grid and own.grid.positions and name not in positions
    }
    if spherical := {name: grid for name, grid in grids.items() if grid.sphere is not None}:
        grids, sphere = spherical, next(iter(spherical.values())).sphere if sphere is None else sphere
    elif sphere is not None:
        return positions, sphere
    else:  # A parameter's axis may number coefficients, which lie nowhere.
        axes = {axis for name, grid in grids.items() if name in states for axis in grid.positions}
        axes |= {axis for own in positions.values() if isinstance(own, Mapping) for axis in own}
        grids = {name: grid for name, grid in grids.items() if axes >= grid.positions.keys()}
    found: dict[str, dict[str, np.ndarray]] = {}
    vertical: tuple[str, str, Mapping[str, Any]] | None = None  # The first field that has one, its name and attributes.
    for name, grid in grids.items():
        found[name] = {axis: _without_gaps(own, samples[name]) for axis, own in grid.positions.items()}
        for level in list(grid.positions)[2:] if spherical else ():
            attrs = grid.example[level].attrs
            vertical = vertical or (name, level, attrs)
            if any(attrs.get(key, own) != own for key, own in vertical[2].items() if key in ("units", "positive")):
                raise InputError(
                    f"'{vertical[1]}' of '{vertical[0]}' and '{level}' of '{name}' differ in their units or direction. "
                    "Convert one of them."
                )
            found[name][vertical[1]] = found[name].pop(level)
    return {**positions, **found}, sphere


def _without_gaps(coordinate: np.ndarray, samples: Samples) -> np.ndarray:
    """Some models write no coordinates on land."""
    if not (samples.masks and np.isnan(coordinate).any()):
        return coordinate
    whole = np.broadcast_to(coordinate, samples.event_shape)
    return np.where(np.isnan(whole), whole.ravel()[samples.nearest.numpy()].reshape(whole.shape), whole)
