"""A covariance in space as users have it, and how it is laid on a model's variables."""

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.algebra import identity_like, inverse_of, square_root, triangular
from torchda.errors import InputError, described, require_choice
from torchda.models.correlation import ByDistance, ByFactor, ByMatrix, Correlated
from torchda.models.geometry import Geometry, plain_name
from torchda.models.layout import Layout, Variable
from torchda.models.samples import Samples

FORMS = ("matrix", "factor", "samples", "length")
ROUNDING = 1e-4  # Of a correlation matrix that was computed in single precision.
SAME_PLACE = 1e-5  # Of the largest coordinate.


class Placed(Layout):
    """Variables with their places in space, as a `Model` has them."""

    positions: Tensor  # (variables, dimensions)
    geometry: Geometry


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of a field's cells, for a model's `process_noise`. Give one of the first four.

    Arrays may be xarray's, or the path of a NetCDF or `.npy` file. Cells that are NaN throughout get no noise.

    Args:
        matrix: (cells, cells), with the cells row by row.
        factor: (rank, *shape). The noise is `normal(rank) @ factor`.
        samples: (count, *shape), such as an emulator's residuals. It is their covariance, so their mean is left out.
        length: The correlation is exp(−d² / 2 length²) at the distance d between the model's positions. A list or a
            dictionary has one for each direction, as a filter's `radius` does.
        std: The standard deviation that goes with `length`, in any form that `process_noise` takes. Beside the other
            three it replaces theirs, and they give only the correlation.
    """

    matrix: Any = None
    _: KW_ONLY
    factor: Any = None
    samples: Any = None
    length: Any = None
    std: Any = None

    def __post_init__(self) -> None:
        if len(given := [form for form in FORMS if getattr(self, form) is not None]) != 1:
            found = " and ".join(given) or "none"
            raise InputError(f"A Covariance takes one of matrix, factor, samples, or std with length, and has {found}.")
        if self.length is not None and self.std is None:
            raise InputError("A Covariance with a length needs std too, as in Covariance(std=0.5, length=3).")

    def on(self, model: Placed, names: Sequence[str], user: str) -> Correlated:
        """For these variables, end to end. A `std` that is a name or a function counts as one."""
        variables, label = [model.variable(user, name) for name in names], f"{user} of '{', '.join(names)}'"
        places = torch.cat([torch.arange(own.place.start, own.place.stop, device="cpu") for own in variables])
        std = torch.ones(len(places), dtype=torch.float64, device="cpu")
        if self.std is not None and not varies(self.std):
            if len(names) > 1:
                raise InputError(f"{label} is for several variables, whose spread must come with it. Leave std out.")
            std = _numbers(label, _opened(label, self.std, names[0]), model, variables[0], leading=False)
            std = model.per_component(user, names[0], std.nan_to_num())
            if (std < 0).any():
                raise InputError(f"The std in {label} cannot be negative.")
        if self.length is not None:
            if len(names) > 1:
                raise InputError(f"A length is for one field. Give each in {label} a Covariance of its own.")
            if not (at := model.positions[places]).isfinite().any():
                raise InputError(f"{label} has a length, but the variable has no place. Give it positions.")
            lengths = at.new_tensor(model.geometry.lengths(f"The length in {label}", self.length))
            return ByDistance(names[0], places, std, lengths, at, model.geometry)
        if self.matrix is not None:
            spread, stated = _of_matrix(label, _array(label, _opened(label, self.matrix, names[0])), len(places))
        else:
            spread, stated = _of_rows(label, self.factor, self.samples, model, variables)
        kind = ByFactor if self.matrix is None else ByMatrix
        return kind(names, places, spread if self.std is None else std * (spread > 0), stated)


def varies(level: Any) -> bool:
    """Whether a standard deviation is a parameter's name or a function."""
    return callable(level) or (isinstance(level, str) and not level.endswith((".nc", ".npy")))


def as_covariance(label: str, given: Any) -> Covariance | None:
    """What is one, or has its keys as in a config. None for a plain standard deviation."""
    if isinstance(given, Mapping):
        for key in given:
            require_choice(f"key in {label}:", key, inspect.signature(Covariance).parameters)
        return Covariance(**given)
    if isinstance(given, Samples):
        return Covariance(samples=given)
    return given if isinstance(given, Covariance) else None


def names_in(model: Placed, key: Any) -> list[str]:
    """Several variables that share a covariance are a tuple, or in a config `u,v`."""
    if isinstance(key, str) and key not in model.variables:
        return [name.strip() for name in key.split(",")]
    return list(key) if isinstance(key, tuple) else [key]


def covariances_of(model: Placed, given: Mapping[Any, Any], user: str) -> list[Correlated]:
    """From a `Covariance` for each variable, or each tuple of them. `user` is the setting, for messages."""
    parts = []
    for key, own in given.items():
        if (covariance := as_covariance(f"{user} of '{key}'", own)) is None or varies(covariance.std):
            raise InputError(f"{user} of '{key}' must be a da.Covariance of numbers, such as std=0.5 with length=3.")
        parts.append(covariance.on(model, names_in(model, key), user))
    require_once_each([name for part in parts for name in part.names], user)
    return parts


def require_once_each(names: Sequence[str], user: str) -> None:
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"'{twice[0]}' stands twice in {user}. Give it one entry.")


def _of_matrix(label: str, matrix: Tensor, cells: int) -> tuple[Tensor, Tensor]:
    """The standard deviations and the correlation."""
    if matrix.numel() != cells**2 or (matrix.ndim == 2 and len(matrix) != cells):
        raise InputError(
            f"The matrix in {label} has the shape {tuple(matrix.shape)}, and there are {cells} cells. Give a "
            f"({cells}, {cells}) covariance, or name what it is: Covariance(factor=...) or Covariance(samples=...)."
        )
    matrix = matrix.reshape(cells, cells)
    masked = matrix.diagonal().isnan()
    matrix = matrix.masked_fill(masked | masked.unsqueeze(1), 0.0)
    spread = square_root(matrix.diagonal())
    correlation = matrix * inverse_of(spread) * inverse_of(spread).unsqueeze(1)
    sound = spread.isfinite().all() and correlation.isfinite().all() and not matrix[spread == 0].any()
    if not sound or (correlation - correlation.T).abs().max() > ROUNDING:
        raise InputError(
            f"The matrix in {label} is no covariance: that is finite and symmetric, with variances on its diagonal. "
            "If it is a factor L of L Lᵀ, give Covariance(factor=L.T)."
        )
    if torch.linalg.cholesky_ex(correlation.detach() + ROUNDING * identity_like(correlation)).info:
        raise InputError(
            f"The matrix in {label} is no covariance, because it has a negative eigenvalue. Clip its eigenvalues at "
            "zero, or give Covariance(std=..., length=...)."
        )
    return spread, (correlation + correlation.T) / 2


def _of_rows(label: str, factor: Any, samples: Any, model: Placed, variables: list[Variable]) -> tuple[Tensor, Tensor]:
    """The standard deviations, and a root of the correlation."""
    given, label = (samples, f"samples in {label}") if factor is None else (factor, f"factor in {label}")
    if len(variables) > 1 and not isinstance(given, Mapping | str | os.PathLike):
        rows = _as_rows(label, _array(label, given), (sum(own.size for own in variables),))
    else:
        parts = [_numbers(label, _opened(label, given, own.name), model, own, leading=True) for own in variables]
        if len(counts := {len(part) for part in parts}) > 1:
            raise InputError(f"The {label} must be paired, but the variables have {sorted(counts)} rows.")
        rows = torch.cat(parts, 1)
    rows = rows.masked_fill(rows.isnan().all(0), 0.0)
    if not rows.isfinite().all():
        row, cell = (~rows.isfinite()).nonzero()[0].tolist()
        raise InputError(
            f"Row {row} of the {label} is not finite in cell {cell}, where others are. Only a cell that is NaN in all "
            "rows counts as masked. Drop that row, or fill the gap."
        )
    if factor is None:
        if len(rows) < 2:
            raise InputError(f"The {label} must be at least two, along the first axis.")
        rows = (rows - rows[0]) / (len(rows) - 1) ** 0.5  # A constant cell is then exactly zero.
        rows = rows - rows.mean(0)
    rows = triangular(rows) if len(rows) > rows.shape[1] else rows
    spread = square_root(rows.square().sum(0))
    return spread, rows * inverse_of(spread)


def _opened(label: str, given: Any, name: str) -> Any:
    """A file's contents, and of several arrays the one for this variable."""
    if isinstance(given, Samples):
        if given.grid is None:
            return given.values
        return given.grid.example.expand_dims(of_the_samples=given.count).copy(data=given.values.numpy(force=True))
    if isinstance(given, str | os.PathLike):
        import xarray

        try:
            given = np.load(given) if os.fspath(given).endswith(".npy") else xarray.load_dataset(given)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read '{given}' for {label} as NetCDF or .npy: {described(error)}") from error
    if not isinstance(given, Mapping):
        return given
    if name not in given and hasattr(given, "data_vars") and len(given) == 1:
        return next(iter(given.values()))
    require_choice(f"array for {label}:", name, map(str, given))
    return given[name]


def _array(label: str, given: Any) -> Tensor:
    """As float64, with NaN for what is masked."""
    if isinstance(given, Tensor):
        return given.to("cpu", torch.float64)
    try:
        return torch.from_numpy(np.ma.filled(np.ma.array(given, dtype=float), np.nan).copy())
    except (TypeError, ValueError):
        raise InputError(f"{label} must hold arrays of numbers, not a {type(given).__name__}.") from None


def _numbers(label: str, given: Any, model: Placed, variable: Variable, leading: bool) -> Tensor:
    """(cells,), or with a `leading` axis (rows, cells). Coordinates decide which cell is which, if both have them."""
    names = [plain_name(name) for name in model.geometry.names or ()]
    axes = [dim for dim in getattr(given, "indexes", ()) if plain_name(str(dim)) in names]
    if not axes or len(axes) != given.ndim - leading:
        return _as_rows(label, _array(label, given), variable.shape) if leading else _array(label, given)
    at = model.positions[variable.place]
    values, cells = _array(label, given.transpose(..., *axes)), []
    at = at[:, [names.index(plain_name(str(dim))) for dim in axes]]
    for dim, along in zip(axes, at.T, strict=True):
        own, period = _array(label, given[dim]), model.geometry.periods[names.index(plain_name(str(dim)))]
        wanted, back = along.nan_to_num().unique(return_inverse=True)
        offsets = wanted.unsqueeze(1) - own
        misses, nearest = (offsets if period is None else (offsets + period / 2) % period - period / 2).abs().min(1)
        if (off := (misses[back] > SAME_PLACE * own.abs().max()) & along.isfinite()).any():
            raise InputError(
                f"'{variable.name}' has a cell at {dim} = {float(along[off][0]):g}, which the {label} lack. "
                "Interpolate them to the model's grid."
            )
        cells.append(nearest[back])
    return values[(..., *cells)].masked_fill(at.isnan().any(1), torch.nan)


def _as_rows(label: str, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
    if not rows.ndim or not len(rows) or rows.shape[1:] not in (shape, (int(np.prod(shape)),)):
        wanted = ", ".join(map(str, ("rows", *shape)))
        raise InputError(f"The {label} must have the shape ({wanted}), not {tuple(rows.shape)}.")
    return rows.reshape(len(rows), -1)
