"""Reads a field between its nodes: multilinearly on a grid, and linearly on triangles between scattered points."""

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchda.errors import InputError
from torchda.models.geometry import BEYOND_POLE, POLE, TURN, Geometry

EDGE = 1e-4  # Of a cell: how far rounding to single precision may put a position beyond the domain.
GAP = 1.5  # Meridians that lie so much further apart than any others are the edges of a regional grid.
NEIGHBOURS = 8  # The distance to so many of them is the width of the cells around a node.
CANDIDATES = 16  # The nearest triangles, which are tried before all the others.


class Weighted(NamedTuple):
    nodes: np.ndarray  # (points, corners)
    weights: np.ndarray  # (points, corners)
    inside: np.ndarray  # (points,). The entries of the others mean nothing.


class Interpolation(ABC):
    surroundings: "Surroundings | None" = None  # Of scattered nodes, whose triangles also bridge holes such as land.

    @abstractmethod
    def __call__(self, points: np.ndarray) -> Weighted:
        """For finite positions (points, dimensions)."""

    def in_a_hole(self, points: np.ndarray) -> np.ndarray:
        return np.zeros(len(points), bool) if self.surroundings is None else self.surroundings.in_a_hole(points)


def interpolation_on(nodes: np.ndarray, geometry: Geometry, label: str) -> Interpolation:
    """For a field at these positions (nodes, dimensions), in any order."""
    from scipy.spatial import QhullError

    axes, places = zip(*(np.unique(column, return_inverse=True) for column in nodes.T), strict=True)
    if math.prod(map(len, axes)) == len(nodes):
        numbers = np.full([len(axis) for axis in axes], -1)
        numbers[places] = np.arange(len(nodes))
        if (numbers >= 0).all():
            return Multilinear(list(axes), numbers, geometry)
    first = np.unique(nodes, axis=0, return_index=True)[1]
    if len(first) <= 0.75 * len(nodes):
        raise InputError(f"{label} has several components at one position. Measure one layer of it, as in name[0,:].")
    if len(first) < len(nodes):
        return Renumbered(interpolation_on(nodes[first], geometry, label), first)
    if geometry.radius is not None and nodes.shape[1] > 2:
        layer, within = np.unique(nodes[:, :2], axis=0, return_inverse=True)
        if len(axes) > 3 or len(layer) * len(axes[2]) != len(nodes):
            raise InputError(f"{label} has heights on a sphere, and can be interpolated only if all places share them.")
        numbers = np.empty((len(layer), len(axes[2])), int)
        numbers[within.ravel(), places[2]] = np.arange(len(nodes))
        return Layers(interpolation_on(layer, replace(geometry, periods=geometry.periods[:2]), label), axes[2], numbers)
    try:
        return Triangles(nodes, geometry) if geometry.radius is None else SphericalTriangles(nodes, geometry)
    except QhullError:
        raise InputError(
            f"{label} lies on too few points, or on a line or a plane, to be interpolated in {nodes.shape[1]} "
            "dimensions. Give it positions with fewer dimensions."
        ) from None


class Surroundings:
    """Tells which positions lie in a hole: further from their nearest node than cells are wide, there and usually."""

    def __init__(self, nodes: np.ndarray, simplices: np.ndarray, geometry: Geometry) -> None:
        self.geometry, self.tree, points = geometry, geometry.tree(nodes), torch.from_numpy(nodes)
        edges = geometry.chords(points[simplices], points[np.roll(simplices, 1, 1)]).norm(dim=-1)
        around = self.tree.query(self.tree.data, [min(NEIGHBOURS, len(nodes) - 1) + 1])[0][:, 0]
        self.reach = np.maximum(around, float(edges.amax(1).median()))

    def in_a_hole(self, points: np.ndarray) -> np.ndarray:
        distance, nearest = self.tree.query(self.geometry.searchable(points))
        return np.asarray(distance > self.reach[nearest])


class _Axis:
    """Increasing coordinates `edges`, and the index along the grid's axis that each stands for."""

    def __init__(self, coordinates: np.ndarray, period: float | None, may_be_regional: bool) -> None:
        self.period, self.closed = period, period is not None
        self.edges, self.indices = coordinates, np.arange(len(coordinates))
        if period is None:
            return
        turn, indices = np.unique(coordinates % period % period, return_index=True)
        self.edges = np.concatenate([turn[-1:] - period, turn, turn[:1] + period])
        self.indices = np.concatenate([indices[-1:], indices, indices[:1]])
        widths = np.sort(np.diff(self.edges[1:]))
        self.closed = not may_be_regional or (len(widths) > 1 and widths[-1] <= GAP * widths[-2])
        self.widest = widths[-2] if len(widths) > 1 else 0.0  # Of the cells inside a regional grid.

    def cells(self, coordinates: np.ndarray) -> Weighted:
        """The two edges around each coordinate."""
        if self.period is not None:
            coordinates = coordinates % self.period % self.period
        if len(self.edges) == 1:
            edges = np.zeros((len(coordinates), 2), int)
            return Weighted(edges, edges + np.array([1.0, 0.0]), np.isclose(coordinates, self.edges, 1e-6, 0))
        below = (np.searchsorted(self.edges, coordinates, side="right") - 1).clip(0, len(self.edges) - 2)
        width = self.edges[below + 1] - self.edges[below]
        share = (coordinates - self.edges[below]) / width
        inside = (share >= -EDGE) & (share <= 1 + EDGE)
        if self.period is not None and not self.closed:
            inside &= (width <= GAP * self.widest) | (np.minimum(share, 1 - share) <= EDGE)
        share = share.clip(0, 1)
        return Weighted(np.stack([below, below + 1], 1), np.stack([1 - share, share], 1), inside)


class Multilinear(Interpolation):
    """`numbers` has an axis for each dimension, and holds the node at each point of the grid."""

    def __init__(self, axes: list[np.ndarray], numbers: np.ndarray, geometry: Geometry) -> None:
        self.numbers, self.spherical = numbers, geometry.radius is not None
        self.axes = [_Axis(own, period, self.spherical) for own, period in zip(axes, geometry.periods, strict=True)]
        if self.spherical and self.axes[0].closed and len(axes[1]) > 1:
            _continue_over_poles(self.axes[1])

    def __call__(self, points: np.ndarray) -> Weighted:
        cells = [axis.cells(column) for axis, column in zip(self.axes, points.T, strict=True)]
        inside = np.all([cell.inside for cell in cells], 0)
        if self.spherical:
            inside &= abs(points[:, 1]) <= BEYOND_POLE
        nodes, weights = [], []
        for corner in itertools.product((0, 1), repeat=len(cells)):
            if self.spherical:
                beyond_pole = abs(self.axes[1].edges[cells[1].nodes[:, corner[1]]]) > BEYOND_POLE
                cells[0] = self.axes[0].cells(points[:, 0] + TURN / 2 * beyond_pole)
            chosen = list(zip(self.axes, cells, corner, strict=True))
            nodes.append(self.numbers[tuple(axis.indices[cell.nodes[:, side]] for axis, cell, side in chosen)])
            weights.append(np.prod([cell.weights[:, side] for _, cell, side in chosen], 0))
        return Weighted(np.stack(nodes, 1), np.stack(weights, 1), inside)


def _continue_over_poles(latitude: _Axis) -> None:
    """A parallel within a cell of a pole comes again on the far side of it, half a turn of longitude away."""
    south, north = latitude.edges[[0, -1]]
    if 0 < POLE + south <= (latitude.edges[1] - south) * (1 + EDGE):
        latitude.edges, latitude.indices = np.append(-2 * POLE - south, latitude.edges), np.append(0, latitude.indices)
    if 0 < POLE - north <= (north - latitude.edges[-2]) * (1 + EDGE):
        latitude.edges = np.append(latitude.edges, 2 * POLE - north)
        latitude.indices = np.append(latitude.indices, latitude.indices[-1])


class Triangles(Interpolation):
    """The Delaunay simplices of the nodes, and of their copies one period to each side."""

    def __init__(self, nodes: np.ndarray, geometry: Geometry) -> None:
        from scipy.spatial import Delaunay

        shifts = list(itertools.product(*([0.0] if own is None else [0.0, -own, own] for own in geometry.periods)))
        self.geometry, self.count = geometry, len(nodes)
        copies = (geometry.wrapped(nodes) + np.array(shifts)[:, None]).reshape(-1, nodes.shape[1])
        self.centre = copies.mean(0)  # Qhull loses the digits that a far origin takes up.
        self.mesh = Delaunay(copies - self.centre)
        self.surroundings = Surroundings(nodes, self.mesh.simplices % self.count, geometry)

    def __call__(self, points: np.ndarray) -> Weighted:
        points = self.geometry.wrapped(points) - self.centre
        found = self.mesh.find_simplex(points, tol=1e-9)
        affine = self.mesh.transform[found]
        leading = np.einsum("pij,pj->pi", affine[:, :-1], points - affine[:, -1])
        weights = np.column_stack([leading, 1 - leading.sum(1)])
        return Weighted(self.mesh.simplices[found] % self.count, weights, found >= 0)


class SphericalTriangles(Interpolation):
    """The faces of the nodes' convex hull are their Delaunay triangles. A point is seen on them from the centre."""

    def __init__(self, nodes: np.ndarray, geometry: Geometry) -> None:
        from scipy.spatial import ConvexHull, KDTree

        self.unit = Geometry(geometry.periods, 1.0)
        directions = self._directions(nodes)
        # With the centre, a regional hull's underside is made of faces through it, which are no part of the surface.
        hull = ConvexHull(np.vstack([directions, np.zeros(3)]))
        self.triangles = hull.simplices[hull.equations[:, -1] < -1e-9]
        self.corners = directions[self.triangles]
        self.tree = KDTree(self.corners.mean(1))
        self.surroundings = Surroundings(nodes, self.triangles, geometry)

    def __call__(self, points: np.ndarray) -> Weighted:
        directions = self._directions(points)
        nearest = self.tree.query(directions, np.arange(1, 1 + min(CANDIDATES, len(self.triangles))))[1]
        found, weights = self._best(directions, nearest)
        for point in np.flatnonzero(weights.min(1) < -EDGE):
            found[[point]], weights[[point]] = self._best(directions[[point]], np.arange(len(self.triangles))[None])
        return Weighted(self.triangles[found], weights, (weights.min(1) >= -EDGE) & (abs(points[:, 1]) <= BEYOND_POLE))

    def _directions(self, positions: np.ndarray) -> np.ndarray:
        return self.unit.cartesian(torch.from_numpy(positions)).numpy()

    def _best(self, directions: np.ndarray, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the triangles (points, candidates), the one that each point lies deepest in, and its weights there."""
        weights = np.linalg.solve(self.corners[candidates].swapaxes(-1, -2), directions[:, None, :, None])[..., 0]
        weights /= abs(weights).sum(-1, keepdims=True)
        best = np.arange(len(directions)), weights.min(-1).argmax(1)
        return candidates[best], weights[best]


class Renumbered(Interpolation):
    """On some of the nodes, as where a grid's halo repeats others."""

    def __init__(self, inner: Interpolation, numbers: np.ndarray) -> None:
        self.inner, self.numbers = inner, numbers

    def __call__(self, points: np.ndarray) -> Weighted:
        found = self.inner(points)
        return found._replace(nodes=self.numbers[found.nodes])

    def in_a_hole(self, points: np.ndarray) -> np.ndarray:
        return self.inner.in_a_hole(points)


class Layers(Interpolation):
    """The same scattered or curvilinear nodes at each of some heights. `numbers` is (nodes of a layer, heights)."""

    def __init__(self, layer: Interpolation, heights: np.ndarray, numbers: np.ndarray) -> None:
        self.layer, self.heights, self.numbers = layer, _Axis(heights, None, False), numbers

    def __call__(self, points: np.ndarray) -> Weighted:
        flat, upright = self.layer(points[:, :2]), self.heights.cells(points[:, 2])
        nodes = self.numbers[flat.nodes[:, :, None], upright.nodes[:, None]]
        weights, shape = flat.weights[:, :, None] * upright.weights[:, None], (len(points), 2 * flat.nodes.shape[1])
        return Weighted(nodes.reshape(shape), weights.reshape(shape), flat.inside & upright.inside)

    def in_a_hole(self, points: np.ndarray) -> np.ndarray:
        return self.layer.in_a_hole(points[:, :2])
