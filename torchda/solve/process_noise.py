"""Feeds process noise into an ensemble, by kicks between the solver's steps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchda.algebra import sound_moments
from torchda.devices import sent, sent_numbers
from torchda.models.correlation import Mixing
from torchda.models.functions import MemberFunction
from torchda.models.model import Model, moving_variables
from torchda.randomness import normal
from torchda.solve.integrator import Integrator
from torchda.solve.interval import Interval, margin_of
from torchda.solve.portion import Portion
from torchda.solve.solver import BULK, Solver, bulk_of
from torchda.solve.stops import Stops
from torchda.solve.system import Field, System

MOST_TIMES = 2000  # In an interval.
ERROR = 2e-4  # Of one gap, as a share of the variance that the whole interval adds.
NEAREST = 1e-9  # Of the interval: the shortest gap.
INSIDE = 1e-6  # Of a gap.

KICKS_PER_STEP = 2  # For each step that an adaptive solver would take without them.
# The last gap between kicks, as a share of the fastest relaxation time, and how much longer each earlier one may be.
# Together they get a fast state's variance right to 3%.
LAST_GAP, GROWTH = 0.2, 1.3
FASTEST = 1e12  # Relaxations in one interval, beyond which the grid of times cannot follow.
PROBE = 1e-3  # Of a kick.
# A kick may change a level that varies by this share of it, which leaves the variance that it adds 0.5% short.
LEVEL_CHANGE, MOST_KICKS = 0.1, 100

Shake = Callable[[Tensor, Tensor, float], Tensor]  # From members, their noise levels and a duration, to kicked members.


def inner_ends(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times just after each gap's start and just before its end, at which a switch on the grid has one side only."""
    gaps = np.diff(grid)
    offset = np.minimum(INSIDE * gaps + margin_of(grid), gaps / 2)
    return grid[:-1] + offset, grid[1:] - offset


class Bursts:
    """Finds times fine enough to follow a level of noise that switches, or has a burst."""

    def __init__(self, levels: MemberFunction) -> None:
        self.levels, self.stops = levels, Stops(System(levels, rhs=levels), scans=True)

    @torch.no_grad()
    def refined(self, grid: np.ndarray, members: Tensor, interval: Interval) -> np.ndarray:
        """The grid with the switches, and halved until the trapezoidal rule sums the variance of these members."""
        parameters = members.flatten(0, -2).T[self.levels.model.state_size :]
        stops = [*islice(self.stops.shared(Field(self.levels, parameters, interval), grid), MOST_TIMES)]
        if len(stops) == MOST_TIMES:  # Each member has switches of its own.
            return _with(grid, np.linspace(grid[0], grid[-1], MOST_TIMES))
        grid, known = _with(grid, np.array(stops)), dict[float, np.ndarray]()

        def variances(times: np.ndarray) -> np.ndarray:
            for time in set(times.tolist()) - known.keys():
                levels = self.levels.at(members, time, interval.between(time, time).inputs).flatten(0, -2)
                known[time] = levels.double().square().nanmean(0).nan_to_num(0, 0, 0).cpu().numpy()
            return np.stack([known[time] for time in times.tolist()])

        while len(grid) < MOST_TIMES:
            gaps, middles = np.diff(grid)[:, None], (grid[:-1] + grid[1:]) / 2
            by_ends = gaps * np.mean([variances(times) for times in inner_ends(grid)], 0)
            by_middle = gaps * variances(middles)
            coarse = (abs(by_ends - by_middle) > ERROR * (by_ends + by_middle).sum(0) / 2).any(1)
            if len(finer := _with(grid, middles[coarse])) == len(grid):
                break
            grid = finer
        return grid


def _with(grid: np.ndarray, more: np.ndarray) -> np.ndarray:
    """The grid with those of the times, which are in order, that keep clear of it and of the next."""
    nearest = NEAREST * (grid[-1] - grid[0]) + 8 * margin_of(grid)
    after = np.searchsorted(grid, more).clip(1, len(grid) - 1)
    clear = np.minimum(more - grid[after - 1], grid[after] - more) > nearest
    return np.union1d(grid, more[clear & (np.diff(more, append=np.inf) > nearest)])


@dataclass(frozen=True)
class Kicks:
    """When the noise of one interval enters."""

    model: Model
    grid: np.ndarray
    gaps: np.ndarray
    marks: np.ndarray  # The steps of `grid` that end on the times that were asked for.
    relaxation: Tensor | None = None  # (states, members)
    timed: bool = False  # Whether the level may switch on a time of the grid.

    def level_times(self) -> tuple[np.ndarray, np.ndarray]:
        """For each step, when to take the level of the noise before it, and of that after it."""
        return inner_ends(self.grid) if self.timed else (self.grid[:-1], self.grid[1:])

    def durations(self) -> Iterator[tuple[float, float]]:
        """For each step, the time whose noise enters before it, and that whose noise enters after it."""
        for gap in self.gaps.tolist():
            if self.model.continuous:
                yield gap / 2, gap / 2
            else:
                yield 0.0, gap if self.model.time_step is None else 1.0


@dataclass(frozen=True)
class ProcessNoise:
    """For an ODE, Strang splitting: each step's noise enters half before and half after it, of weak order two.

    A level that varies is taken where the kick begins, which is Itô's reading, and of weak order one.
    """

    model: Model
    integrator: Integrator
    system: System
    varying: MemberFunction | None
    portion: Portion

    @property
    def follows_members(self) -> bool:
        """Whether the level depends on them. If not, the kicks of fixed steps are planned without asking a GPU."""
        return self.varying is not None and not self.varying.reads.isdisjoint(self.model.variables)

    @cached_property
    def follows_states(self) -> bool:
        """Whether the level depends on what a forecast moves."""
        return self.varying is not None and any(own.name in self.varying.reads for own in moving_variables(self.model))

    @cached_property
    def bursts(self) -> Bursts | None:
        """If the level of an ODE's noise changes with time."""
        levels = self.varying
        if levels is None or not self.model.continuous or not (levels.reads_time or levels.reads & {*levels.inputs}):
            return None
        return Bursts(levels)

    @cached_property
    def mixing(self) -> Mixing | None:
        """If some of the noise is correlated."""
        return Mixing(self.model.correlated, self.model.free) if self.model.correlated else None

    def __call__(
        self,
        solver: Solver,
        values: Tensor,
        weights: Tensor | None,
        times: np.ndarray,
        interval: Interval,
        rng: Generator | Sequence[Generator],
    ) -> tuple[Tensor, Tensor, Tensor]:
        """As `Solver.ensemble`."""
        width = self.model.free if self.mixing is None else self.mixing.width
        draws = _draws(values[..., :1].expand(-1, -1, width), rng, len(times), self.portion)
        draws = draws if self.mixing is None else map(self.mixing, draws)

        def shaken(values: Tensor, level: Tensor, duration: float) -> Tensor:
            kicks = pad(next(draws), (0, self.model.held)) if self.model.held else next(draws)
            return self.model.bounds.reflect(torch.addcmul(values, kicks, level, value=duration**0.5))

        trial = values
        if self.integrator.adaptive:
            trial = shaken(values, self.levels(values, times[0], interval), times[1] - times[0])
        kicks = self.kicks(solver, values, trial, weights, times, interval)
        follow = self._between_steps if self.model.continuous else self._after_steps
        return follow(solver, values, weights, kicks, interval, shaken)

    def levels(self, values: Tensor, time: float, interval: Interval) -> Tensor:
        """(variables,), or if they vary, in the shape of the members (runs, members, variables)."""
        if self.varying is None:
            return sent(self.model.process_noise, values)
        return self.varying.at(values, float(time), interval.between(time, time).inputs)

    def kicks(
        self,
        solver: Solver,
        values: Tensor,
        trial: Tensor,
        weights: Tensor | None,
        times: np.ndarray,
        interval: Interval,
    ) -> Kicks:
        """A solve from the `trial` members tells how fast the model moves, and so how finely noise must be fed in."""
        steps, split, relaxation = len(times) - 1, 1, None
        if self.integrator.adaptive:
            solver.ensemble(trial, self.model.state_size, weights, times[[0, -1]], interval)
            counts = self.portion.listed(torch.tensor(solver.member_steps(), device="cpu")).numpy()
            split = max(1, math.ceil(KICKS_PER_STEP * bulk_of(counts) / steps))
        if self.follows_states and self.model.continuous:
            wanted = self._level_change(values, times[1] - times[0], times[0], interval) / LEVEL_CHANGE
            split = max(split, math.ceil(min(wanted**2, MOST_KICKS / steps)))
        grid = np.linspace(times[0], times[-1], steps * split + 1) if self.integrator.adaptive or split > 1 else times
        reported, gaps = grid[split::split], np.full(len(grid) - 1, grid[1] - grid[0])
        if self.integrator.kind.takes_stiff:
            relaxation = self._relaxation(values, gaps[0], grid[0], interval)
            grid = _graded(grid, float(self.portion.listed(relaxation.amax().cpu()[None]).amax()))
            gaps = np.diff(grid)
        if self.bursts is not None:
            members = self.portion.whole(values) if self.follows_members else self.bursts.levels.trial
            grid = self.bursts.refined(grid, members, interval)
            gaps = np.diff(grid)
        return Kicks(self.model, grid, gaps, np.searchsorted(grid, reported) - 1, relaxation, self.bursts is not None)

    def _between_steps(
        self, solver: Solver, values: Tensor, weights: Tensor | None, kicks: Kicks, interval: Interval, shaken: Shake
    ) -> tuple[Tensor, Tensor, Tensor]:
        states, grid, gaps = self.model.state_size, kicks.grid, kicks.gaps
        means, spreads, variances = [], [], []
        begins, ends = kicks.level_times()
        level = self.levels(values, begins[0], interval)
        for index, gap in enumerate(gaps):
            earlier = gaps[index - 1] if index else 0.0
            if kicks.timed and index:  # One kick stands for two half steps, each with its own level.
                after = self.levels(values, begins[index], interval)
                level = (level.square().lerp(after.square(), gap / (gap + earlier))).sqrt()
            kicked = shaken(values, level, (gap + earlier) / 2)
            values, mean, std = solver.ensemble(kicked, states, weights, grid[index : index + 2], interval)
            if self.follows_states or kicks.timed:
                level = self.levels(values, ends[index], interval)
            if self.varying is not None:
                variances.append(level[..., :states].square().nanmean(1, keepdim=True))
            means.append(mean)
            spreads.append(std)
        mean, std = (torch.cat([steps[mark] for mark in kicks.marks], 1) for steps in (means, spreads))
        mean, std = self.portion.pooled(mean, std, weights)
        variance = torch.cat([variances[mark] for mark in kicks.marks], 1) if variances else level[:states].square()
        pending = variance * _pending(gaps[kicks.marks], kicks.relaxation, level)
        return shaken(values, level, gaps[-1] / 2), mean, (std.square() + pending).sqrt()

    def _after_steps(
        self, solver: Solver, values: Tensor, weights: Tensor | None, kicks: Kicks, interval: Interval, shaken: Shake
    ) -> tuple[Tensor, Tensor, Tensor]:
        states, statistics = self.model.state_size, []
        for index, (_, duration) in enumerate(kicks.durations()):
            level = self.levels(values, kicks.grid[index], interval)
            moved = solver.ensemble(values, states, weights, kicks.grid[index : index + 2], interval)[0]
            values = shaken(moved, level, duration)
            statistics.append(torch.stack(sound_moments(values[..., :states].detach(), weights)))
        mean, std = torch.stack(statistics, 2)
        return values, *self.portion.pooled(mean, std, weights)

    def _level_change(self, values: Tensor, gap: float, time: float, interval: Interval) -> float:
        """By what share of itself one kick changes the level, for the bulk of the members."""
        with torch.no_grad():
            level = self.levels(values, time, interval)
            changed = self.levels(self.model.clip(values + level.abs() * gap**0.5), time, interval)
            shares = ((changed - level) / level).abs().nan_to_num(0, 0, 0).amax(-1).flatten()
        shares = self.portion.listed(shares.cpu())
        return float(shares.kthvalue(math.ceil(BULK * len(shares))).values)

    def _relaxation(self, values: Tensor, gap: float, time: float, interval: Interval) -> Tensor:
        """How fast each state (states, members) answers a kick. Signs alternate, to stir a field's fastest mode."""
        states, parameters = values.detach().flatten(0, 1).T.double().tensor_split([self.model.state_size])
        with torch.no_grad():
            levels = self.levels(values.double(), time, interval).reshape(-1, self.model.size)
            kick = PROBE * gap**0.5 * levels.T[: len(states)]
            kick[1::2] *= -1
            field = self.system.field(parameters, interval)
            return ((field(time, states + kick) - field(time, states)) / kick).abs().nan_to_num(0, 0, 0)


def _graded(grid: np.ndarray, fastest: float) -> np.ndarray:
    """The grid with ever shorter steps towards its end.

    A stiff state forgets a kick long before the next, so only the last few set its spread, and they must be small.
    """
    gap, span = grid[1] - grid[0], grid[-1] - grid[0]
    if fastest * gap <= LAST_GAP:
        return grid
    nearest = max(LAST_GAP / fastest, span / FASTEST, 64 * math.ulp(grid[-1]))
    count = math.ceil(math.log(gap / (GROWTH - 1) / nearest + 1, GROWTH))
    distances = nearest * np.cumsum(GROWTH ** np.arange(count))
    return np.union1d(grid, grid[-1] - distances[distances < min(span, GROWTH * gap / (GROWTH - 1))])


def _pending(gaps: np.ndarray, relaxation: Tensor | None, like: Tensor) -> Tensor:
    """The time (steps, states or 1) whose noise is missing just before a kick. It is exact for a linear decay."""
    lengths = sent_numbers(gaps[:, None], like)
    if relaxation is None:
        return lengths / 2
    decay = (2 * lengths * _median(relaxation)).clamp_min(1e-4)
    return (lengths * (1 / decay - 1 / decay.expm1())).to(like)


def _median(rows: Tensor) -> Tensor:
    """On CUDA, torch's own warns that it does not repeat."""
    return rows.median(1).values if rows.is_cpu else rows.sort(1).values[:, (rows.shape[1] - 1) // 2]


def _draws(like: Tensor, rng: Generator | Sequence[Generator], block: int, portion: Portion) -> Iterator[Tensor]:
    """Endless standard normal draws in the shape of `like`. Several runs' generators are called once for each block."""
    while True:
        if isinstance(rng, Generator):
            yield portion.normal(like, rng)
        else:
            yield from torch.stack([normal((block, *like.shape[1:]), like, own) for own in rng], 1)
