"""Which exact method a problem admits. What it would cost plays no part. Contexts and schedules hold one run."""

import copy
from collections.abc import Sequence
from dataclasses import replace

from torch.distributions import Distribution

from torchda.core.context import Context, user_functions
from torchda.errors import InputError, TorchdaError
from torchda.filters.affine import normal_starts, uncertain_starts
from torchda.filters.kalman import EKF
from torchda.filters.smc import SMC
from torchda.infer.sampler.choice import MOST_KALMAN
from torchda.infer.sampler.draws import following
from torchda.infer.sampler.likelihood import Record
from torchda.infer.sampler.linearity import why_not_linear
from torchda.models.moving import moving_places
from torchda.run.sampling import Sampling
from torchda.run.schedule import Schedule

# In one group. The covariance of their proposals is fitted to at most 2,048 members, and needs several for each.
MOST_UNKNOWNS = 256
CHAOTIC = "The model is chaotic, so the sampler cannot fit one course to the whole record."
INEXACT = "With so many noisy states the sampler would be approximate too."


class NoExactMethod(Exception):
    """Says why."""


def kalman_is_exact(context: Context, schedules: Sequence[Schedule]) -> bool:
    if context.model.parameters or not _linear_in_states(context, schedules):
        return False
    return len(normal_starts(context.model)) == len(uncertain_starts(context.model))  # All starts are normal.


def sampler_for(context: Context, schedules: Sequence[Schedule]) -> Sampling:
    """Raises `NoExactMethod` if the sampler cannot take the problem. It does not look for chaos."""
    model, settings = context.model, SMC()
    unknowns = sum(own.size for own in model.variables.values() if isinstance(own.prior, Distribution))
    if model.random and len(moving_places(model)) > MOST_KALMAN:
        if not _linear_in_states(context, schedules):
            raise NoExactMethod(INEXACT)
        settings = SMC(inner="kalman")
        unknowns -= sum(own.size for own in normal_starts(context.model))
    if unknowns > MOST_UNKNOWNS:
        raise NoExactMethod(f"The sampler cannot resolve {unknowns:,} unknowns.")
    try:
        following(settings).check(context)
        return Sampling(settings, context, schedules)
    except InputError as refusal:
        cause = str(refusal).partition(". ")[0].rstrip(".")
        raise NoExactMethod(f"The sampler cannot take this problem. {cause}.") from None


def _linear_in_states(context: Context, schedules: Sequence[Schedule]) -> bool:
    """Whether a Kalman filter fits in memory, and is exact once the parameters are given."""
    inputs, functions = set(context.plan.inputs), user_functions(context).values()
    varies = any(own.reads_time or own.reads & inputs for own in functions)
    if not varies and all(schedule.observations.censored is None for schedule in schedules):
        schedules = [_first_rows(max(schedules, key=len))]
    try:
        EKF().check(context)
        return why_not_linear(context, [Record.of(schedule.rows, context) for schedule in schedules]) is None
    except TorchdaError:  # It is too large, or a function refuses states that a linear one would take.
        return False


def _first_rows(schedule: Schedule) -> Schedule:
    """Its measurements up to the first after the start. Going through all of a long record would outlast the run."""
    part, rows = copy.copy(schedule), 1 + int((schedule.times <= schedule.start).sum())
    part.observations = replace(schedule.observations, values=schedule.observations.values[:, :rows])
    return part
