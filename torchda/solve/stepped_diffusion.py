"""The process noise that an interval adds to an expansion, where no equation for its covariance can be written."""

import torch
from torch import Tensor

from torchda.algebra import inverse_of, triangular
from torchda.devices import sent_indices
from torchda.solve.integrator import Interval, Path, Plan
from torchda.solve.propagator import Propagator


class SteppedDiffusion:
    """Kicks a root of the covariance as an ensemble's members are kicked, and moves it by central differences.

    A noise level that depends on the state is averaged over the whole spread. All of it is exact for a linear model
    with such a level linear too, up to the spacing of the kicks.
    """

    def __init__(self, plan: Plan, runs: int) -> None:
        self.model, self.integrator = plan.model, plan.integrator
        self.propagator = Propagator(plan, runs * (1 + 4 * plan.model.size))
        self.compile_seconds = self.propagator.compile_seconds

    def __call__(self, start: Tensor, interval: Interval, path: Path) -> tuple[Tensor, Path]:
        """As `Diffusion`."""
        model, noise = self.model, self.propagator.noise
        centre, times = model.from_update_scale(start[:, :1]), self.integrator.grid(interval.start, interval.end)
        # The root of the start's own covariance is followed only where the noise depends on it.
        own = triangular(start[:, 1:]) * self._slopes(centre) if model.varying_noise else start[:, :0]
        root, variances = start[:, :0], []
        solver = self.propagator.solvers.suiting(start)
        kicks = noise.kicks(solver, centre, centre, None, times, interval)
        begins, ends = kicks.level_times()
        for index, (before, after) in enumerate(kicks.durations()):
            span, last = kicks.grid[index : index + 2], index == len(kicks.grid) - 2
            level = self._level(centre, torch.cat([own, root], 1), begins[index], interval)
            root = _widened(root, level * before**0.5) if before else root
            rows = torch.cat([own, root], 1)
            if rows.shape[1] or not last or model.logarithmic:
                points = model.clip(torch.cat([centre, centre + rows, centre - rows], 1))
                moved = solver.ensemble(points, model.state_size, None, span, interval)[0]
                centre, rows = moved[:, :1], _carried(rows, points[:, 1:], moved[:, 1:])
                own, root = rows.tensor_split([own.shape[1]], 1)
            if model.continuous:
                level = self._level(centre, rows, ends[index], interval)
            root = _widened(root, level * after**0.5)
            variances.append(root.detach().square().sum(1)[:, : model.state_size])
        added = torch.stack([variances[mark] for mark in kicks.marks], 1)
        return root / self._slopes(centre), Path(path.times, path.mean, (path.std.square() + added).sqrt())

    def _slopes(self, centre: Tensor) -> Tensor:
        """Of the model's values (runs, 1, variables) by those on the update scale."""
        slopes, places = torch.ones_like(centre), sent_indices(self.model.logarithmic, centre)
        slopes[..., places] = centre[..., places]
        return slopes

    def _level(self, centre: Tensor, rows: Tensor, time: float, interval: Interval) -> Tensor:
        """The root mean square (runs, 1, variables) of the noise level over sigma points."""
        if not self.model.varying_noise:
            return self.propagator.noise.levels(centre, time, interval).expand_as(centre)
        steps = triangular(rows) * self.model.size**0.5
        levels = self.propagator.noise.levels(self.model.clip(centre + torch.cat([steps, -steps], 1)), time, interval)
        return levels.norm(dim=1, keepdim=True) / levels.shape[1] ** 0.5


def _widened(root: Tensor, kick: Tensor) -> Tensor:
    return triangular(torch.cat([root, torch.diag_embed(kick[:, 0])], 1))


def _carried(rows: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Where the rows (runs, rows, variables) go, from the points ahead of and behind the centre.

    Bounds may have cut a pair of points short, and then its change counts for as much more.
    """
    spans, changes = (torch.sub(*points.tensor_split(2, 1)) for points in (before, after - before))
    standard = rows.detach() * inverse_of(rows.detach().norm(dim=1, keepdim=True)).square()
    lengths = ((spans.detach() * standard).sum(2) / (rows.detach() * standard).sum(2)).nan_to_num(2.0, 2.0, 2.0)
    return rows + changes / lengths.clamp_min(1e-3).unsqueeze(2)
