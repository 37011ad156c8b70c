"""The process noise that an interval adds, for beliefs that are not samples."""

import torch
from torch import Tensor

from torchda.algebra import covariance_root, inverse_of, padded, triangular
from torchda.devices import sent, sent_indices
from torchda.models.correlation import dense_correlation, dense_root
from torchda.polynomials.taylor import taylor_algebra
from torchda.solve.compiled.rk4 import SeriesKernel
from torchda.solve.integrator import Interval, Path, Plan
from torchda.solve.kernels.equations import lyapunov
from torchda.solve.kernels.tape import Player
from torchda.solve.lifting import linearised
from torchda.solve.propagator import Propagator, Solvers
from torchda.solve.system import Rates, System


class Covariances(System):
    """Every variable, the parameters too, is followed by its row of a covariance."""

    @property
    def layout(self) -> tuple[int, int]:
        assert self.rhs is not None
        return self.rhs.model.size, 1 + self.rhs.model.size


class Diffusion:
    """Integrates  dP/dt = J P + P Jᵀ + Q  from zero, with the Jacobian J along the trajectory from a central point.

    That is exact for a linear model. For others it leaves out what the noise does beyond first order.
    """

    def __init__(self, plan: Plan, runs: int) -> None:
        self.model, self.integrator, algebra = plan.model, plan.integrator, taylor_algebra(plan.model.size, 1)
        rhs = plan.rhs
        self.linearised: Rates = linearised(rhs, algebra)
        levels = self.model.process_noise
        self.source = source = levels.outer(levels) * dense_correlation(self.model.correlated, self.model.size)
        derive = None if source.requires_grad else lambda equations: lyapunov(equations, source.tolist())
        self.tangent = Solvers(plan, Covariances(self._rates, 1, rhs, derive), runs)
        rates = self.linearised
        if not (self.tangent.kernel or plan.no_kernel()) and isinstance(rates, Player) and not rates.tape.functions:
            self.linearised = kernel = SeriesKernel(rates)
            self.tangent.compile_seconds = kernel.compile_seconds
        self.compile_seconds = self.tangent.compile_seconds

    def __call__(self, coefficients: Tensor, interval: Interval, path: Path) -> tuple[Tensor, Path]:
        """From the start (runs, terms, variables), a root (runs, variables, variables) of P, and the widened path.

        Start and root are on the update scale.
        """
        model, size = self.model, self.model.size
        start = padded(model.from_update_scale(coefficients[:, :1]), 1 + size).permute(2, 1, 0).flatten(0, 1)
        parameters = start[:: 1 + size][model.state_size :]
        variances, times = [], self.integrator.grid(interval.start, interval.end)
        for piece in self.tangent.suiting(start).pieces(start, parameters, times, interval):
            solved = piece.unflatten(1, (size, 1 + size)).permute(3, 0, 2, 1)  # (runs, steps, 1 + size, size)
            variances.append(solved[:, :, 1:].detach().diagonal(dim1=2, dim2=3)[..., : model.state_size])
        root = covariance_root(solved[:, -1, 1:])
        if model.logarithmic:
            places = sent_indices(model.logarithmic, root)
            root[..., places] /= solved[:, -1, :1, places]
        return root, Path(path.times, path.mean, (path.std.square() + torch.cat(variances, 1).clamp_min(0)).sqrt())

    def _rates(self, t: Tensor, rows: Tensor, _: Tensor, inputs: Tensor) -> Tensor:
        size = self.model.size
        states, parameters = rows.tensor_split([self.model.state_size * (1 + size)])
        rates = self.linearised(t, states, parameters, inputs)
        rates = padded(rates, len(rows)).unflatten(0, (size, 1 + size))
        source = sent(self.source, rows).unsqueeze(-1)
        return torch.cat([rates[:, :1], rates[:, 1:] + rates[:, 1:].transpose(0, 1) + source], 1).flatten(0, 1)


class SteppedDiffusion:
    """Kicks a root of the covariance as an ensemble's members are kicked, and moves it by central differences.

    It serves where no equation for the covariance can be written.
    A noise level that depends on the state is averaged over the whole spread. All of it is exact for a linear model
    with such a level linear too, up to the spacing of the kicks.
    """

    def __init__(self, plan: Plan, runs: int) -> None:
        self.model, self.integrator = plan.model, plan.integrator
        self.propagator = Propagator(plan, runs * (1 + 4 * plan.model.size))
        self.compile_seconds = self.propagator.compile_seconds
        self.mixing = dense_root(self.model.correlated, self.model.size) if self.model.correlated else None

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
            root = self._widened(root, level * before**0.5) if before else root
            rows = torch.cat([own, root], 1)
            if rows.shape[1] or not last or model.logarithmic:
                points = model.clip(torch.cat([centre, centre + rows, centre - rows], 1))
                moved = solver.ensemble(points, model.state_size, None, span, interval)[0]
                centre, rows = moved[:, :1], _carried(rows, points[:, 1:], moved[:, 1:])
                own, root = rows.tensor_split([own.shape[1]], 1)
            if model.continuous:
                level = self._level(centre, rows, ends[index], interval)
            root = self._widened(root, level * after**0.5)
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

    def _widened(self, root: Tensor, kick: Tensor) -> Tensor:
        rows = torch.diag_embed(kick[:, 0]) if self.mixing is None else sent(self.mixing, kick) * kick
        return triangular(torch.cat([root, rows], 1))


def _carried(rows: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Where the rows (runs, rows, variables) go, from the points ahead of and behind the centre.

    Bounds may have cut a pair of points short, and then its change counts for as much more.
    """
    spans, changes = (torch.sub(*points.tensor_split(2, 1)) for points in (before, after - before))
    standard = rows.detach() * inverse_of(rows.detach().norm(dim=1, keepdim=True)).square()
    lengths = ((spans.detach() * standard).sum(2) / (rows.detach() * standard).sum(2)).nan_to_num(2.0, 2.0, 2.0)
    return rows + changes / lengths.clamp_min(1e-3).unsqueeze(2)
