"""Takes a filter through a record again and again, a few rows at a time, while its model changes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble
from torchda.core.rows import Rows
from torchda.core.scan import Backend, evidence_of
from torchda.core.step import State, start
from torchda.filters.ensemble import EnsembleFilter
from torchda.randomness import Stream, generator
from torchda.solve.integrator import Integrator

HELD_OUT = 0.1  # The share of each record's last rows on which no step is taken.
FEWEST_HELD_OUT = 10  # Rows in all. Fewer could not tell a better model from a worse one.
STEP_ERROR = 0.03  # Of a forecast, as a share of the members' spread.
MOST_STEPS = 64  # Between two rows. A model that needs more is stiff.
PROBED_MEMBERS = 8

Values = Mapping[str, Tensor]  # By parameter: (components,).


class Lost(Exception):
    """The filter failed. It says when and why."""


@dataclass
class Course:
    """Runs or groups that have the same times, and so go side by side."""

    context: Context
    rows: Rows
    trained: int = 0  # How many of the first rows are trained on.

    def values_in(self, first: int, last: int) -> int:
        return int((~self.rows.values[:, first:last].isnan()).sum())


class Windows:
    """The members go on from one window to the next, and the gradients stop there.

    With `interval`, the usual time between two rows, it chooses the steps of RK4 itself.
    """

    def __init__(self, filter: EnsembleFilter, courses: Sequence[Course], length: int, interval: float | None) -> None:
        self.filter, self.courses, self.length, self.interval = filter, courses, length, interval
        spare = sum(int(HELD_OUT * len(own.rows)) * own.context.runs for own in courses)
        share = HELD_OUT if spare >= FEWEST_HELD_OUT else 0.0
        for course in courses:
            course.trained = len(course.rows) - int(share * len(course.rows))
        self.passes, self.course, self.row, self.splits = 0, 0, 0, 0
        self.state: State | None = None  # At `row`.
        self.ends: dict[int, State] = {}  # By course, where its latest pass came to the rows that are held out.
        self.divide(1)

    def divide(self, splits: int) -> None:
        if self.interval is not None and splits != self.splits:
            integrator = _integrator(self.interval, splits)
            for course in self.courses:
                course.context = course.context.to_rebuild(integrator)
        self.splits = splits

    def ahead(self, values: Values) -> tuple[Tensor, int, tuple[int, State]]:
        """The next window's log likelihood, how many values that is of, and where to `go_to` after it."""
        course = self.courses[self.course]
        # The windows begin at other rows in each pass, so that no link between two rows is always cut.
        length = self.length if self.row else self.length - 7 * self.passes % self.length
        last = min(self.row + length, course.trained)
        by_row, state = self._through(course, self.state, self.row, last, values)
        return by_row.sum(), course.values_in(self.row, last), (last, state)

    def go_to(self, row: int, state: State) -> None:
        tensors = {name: own.detach() for name, own in state.belief.tensors().items()}
        self.row, self.state = row, State(state.belief.holding(tensors), state.rng)
        if row == self.courses[self.course].trained:
            self.ends[self.course] = self.state
            self.course, self.row, self.state = (self.course + 1) % len(self.courses), 0, None
            self.passes += not self.course

    def restart(self) -> None:
        self.row, self.state, self.passes = 0, None, self.passes + 1

    @torch.no_grad()
    def held_out(self, values: Values) -> Tensor | None:
        """The log density of each held-out row, with the same draws each time. None until all can be reached."""
        if len(self.ends) < len(self.courses) or all(own.trained == len(own.rows) for own in self.courses):
            return None
        found = []
        for number, course in enumerate(self.courses):
            if course.trained < len(course.rows):
                rng = generator(course.context.seed, Stream.PREDICTION, number, course.context.device)
                state = State(self.ends[number].belief, rng)
                found.append(self._through(course, state, course.trained, len(course.rows), values)[0].flatten().cpu())
        return torch.cat(found).double()

    @property
    def held_out_values(self) -> int:
        return sum(own.values_in(own.trained, len(own.rows)) for own in self.courses)

    def begun(self, course: Course, values: Values) -> State:
        """Each pass has draws of its own."""
        context = self._at(course, values)
        rng = generator(context.seed, Stream.TRAINING, self.passes, context.device, context.ids.start)
        return start(self.filter, context, rng)

    def _at(self, course: Course, values: Values) -> Context:
        runs = course.context.runs
        return replace(course.context, parameters={name: own.expand(runs, -1) for name, own in values.items()})

    def _through(
        self, course: Course, state: State | None, first: int, last: int, values: Values
    ) -> tuple[Tensor, State]:
        context, model = self._at(course, values), course.context.model
        if state is None:
            state = self.begun(course, values)
        elif values:
            members = _members(state)
            given = torch.cat([values[own.name] for own in model.parameters if own.place.start >= model.free])
            members = torch.cat([members[..., : model.free], given.to(members).expand(*members.shape[:2], -1)], -1)
            state = State(state.belief.holding({"values": members}), state.rng)
        by_row, state, losses = evidence_of(self.filter, context, state, course.rows.up_to(last), Backend(), first)
        if losses:
            raise Lost(f"At time {losses[0].time:g}, {losses[0].cause}")
        if not by_row.isfinite().all():
            raise Lost(f"A value before time {course.rows.times[last]:g} is impossible under the model.")
        return by_row, state

    @torch.no_grad()
    def fit_steps(self) -> None:
        """Halves the steps if a forecast with twice as many differs, and doubles them if they are needlessly fine."""
        if self.interval is None or self.state is None or self.splits > MOST_STEPS:
            return
        course, members = self.courses[self.course], _members(self.state)[:1]
        interval, size = course.rows.interval(self.row), course.context.model.state_size
        if interval.end == interval.start:
            return
        move, few = self.filter.propagator(course.context).solver(members), members[:, :PROBED_MEMBERS]
        grids = (
            _integrator(self.interval, own).grid(interval.start, interval.end) for own in (self.splits, 2 * self.splits)
        )
        coarse, fine = (move(few, None, grid, interval)[0][..., :size] for grid in grids)
        spread = torch.maximum(members[..., :size].std(1), fine.std(1))
        error = float(((coarse - fine).abs().mean(1) / spread).where(spread > 0, 0.0).nan_to_num(math.inf).mean())
        if error > STEP_ERROR or not fine.isfinite().all():
            self.divide(2 * self.splits)
        elif error < STEP_ERROR / 64:  # The error goes with the fourth power of the step.
            self.divide(max(1, self.splits // 2))


def _integrator(interval: float, splits: int) -> Integrator:
    """A kernel would hold the weights as they were when it was made."""
    if splits > MOST_STEPS:
        return Integrator("auto", interval, fused=False)
    return Integrator("rk4", interval / splits, fused=False)


def _members(state: State) -> Tensor:
    assert isinstance(state.belief, Ensemble)
    return state.belief.values
