"""Kolmogorov flow: two-dimensional turbulence on a periodic square of side 2π, driven by a force sin 4y along x."""

import math
from typing import Any

import torch
from torch import Tensor

FORCED = 4  # The force's wavenumber.
LONGEST, STEP_TIMES_SIZE = 0.2, 1.3  # Up to that duration, steps are at most 1.3 / size.


def kolmogorov(t: Any, x: Any, p: Any) -> dict[str, Any]:
    """A map of one state, velocity [component, y, x], over the time `duration`; parameters viscosity and drag.

    ∂u/∂t + u·∇u = −∇p + viscosity · Δu − drag · u + (sin 4y, 0),  with  ∇·u = 0  and no mean flow.

    It takes RK4 steps of the stream function's Fourier coefficients, for wavenumbers under a third of the size, on
    which products have no aliasing. Whatever else the velocity holds, as after an update, is dropped first.
    """
    size = x.velocity.shape[-1]
    angles = torch.arange(size, dtype=x.velocity.dtype, device=x.velocity.device) * (2 * math.pi / size)
    waves, slopes, squares = _basis(angles)
    total = squares.unsqueeze(1) + squares
    inverse = (total > 0) / total.clamp_min(1)
    strain, damping = (squares - squares.unsqueeze(1)) * inverse, p.viscosity * total + p.drag

    def stream_of(u: Tensor, v: Tensor) -> Tensor:
        return inverse * (slopes.T @ (u @ waves) - waves.T @ (v @ slopes))

    def velocity_of(stream: Tensor) -> tuple[Tensor, Tensor]:
        return slopes @ (stream @ waves.T), waves @ (stream @ -slopes.T)

    along_x = torch.sin(FORCED * angles).unsqueeze(1).expand(-1, size)
    force = stream_of(along_x, torch.zeros_like(along_x))

    def rate(stream: Tensor) -> Tensor:
        """Advection changes the vorticity by  (∂yy − ∂xx)(uv) + ∂xy(u² − v²)  (Basdevant, 1983)."""
        u, v = velocity_of(stream)
        shear, stretch = waves.T @ ((u * v) @ waves), slopes.T @ (((u - v) * (u + v)) @ slopes)
        return strain * shear + inverse * stretch - damping * stream + force

    steps = math.ceil(LONGEST * size / STEP_TIMES_SIZE)
    stream, step = stream_of(x.velocity[0], x.velocity[1]), p.duration / steps
    for _ in range(steps):
        first = rate(stream)
        second = rate(stream + step / 2 * first)
        third = rate(stream + step / 2 * second)
        stream = stream + step / 6 * (first + 2 * (second + third) + rate(stream + step * third))
    return {"velocity": torch.stack(velocity_of(stream))}


def _basis(angles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Orthonormal cosines and sines (points, waves), their derivatives, and their squared wavenumbers.

    Up to about 50 points, products with these few waves take less time than fast transforms of all.
    """
    numbers = torch.arange(1, (len(angles) + 2) // 3, dtype=angles.dtype, device=angles.device)
    phases, scale = angles.unsqueeze(1) * numbers, (2 / len(angles)) ** 0.5
    constant = torch.ones_like(phases[:, :1])
    waves = torch.cat([constant * 0.5**0.5, phases.cos(), phases.sin()], 1)
    slopes = torch.cat([0 * constant, -numbers * phases.sin(), numbers * phases.cos()], 1)
    return scale * waves, scale * slopes, torch.cat([0 * numbers[:1], numbers, numbers]).square()


def places(points: Tensor | int) -> Tensor:
    """(2, points, points, 2): both components lie at the same (x, y)."""
    axis = torch.arange(int(points), dtype=torch.float64, device="cpu") * (2 * math.pi / int(points))
    return torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1).expand(2, -1, -1, -1)
