"""Lets gradients flow back through a forecast."""

import torch
from torch import Tensor

from torchda.core.context import Context
from torchda.core.ensemble import Ensemble
from torchda.filters.ensemble import E, EnsembleFilter
from torchda.solve.integrator import Interval
from torchda.solve.propagator import Propagator

MOST_DIFFERENCED = 128  # Variables. Beyond, a Jacobian takes more time and memory than autograd.
EACH_MEMBER_UP_TO = 12  # Variables. Beyond, all members take the Jacobian at their mean.
MOST_GAIN = 0.7  # Below one, so that a later cycle counts for less. That trains a little faster than one does.
STEP = 1e-2  # Of a variable's spread: far above an adaptive solver's error, and far below the model's curvature.


def forecast_with_gradients(filter: EnsembleFilter[E], belief: E, interval: Interval, context: Context) -> E:
    """The filter's own forecast. Its gradient is by differences where a compiled kernel makes them cheap.

    The differences leave process noise out.
    """
    if not belief.values.requires_grad:
        return filter.forecast(belief, interval, context).belief
    propagator, start = filter.propagator(context), belief.values.clone()
    if propagator.fused and context.model.size <= MOST_DIFFERENCED:
        forecast = filter.forecast(belief.moved(start.detach()), interval, context).belief
        jacobian = jacobians(propagator, start.detach(), interval)
        change = (start - start.detach()).unflatten(1, (jacobian.shape[1], -1)) @ jacobian  # Zero, with the gradient.
        forecast = forecast.moved(forecast.values + change.flatten(1, 2))
    else:
        forecast = filter.forecast(belief.moved(start), interval, context).belief
    _limit_gain(start, forecast.values)
    return forecast


def _limit_gain(start: Tensor, end: Tensor) -> None:
    """Keeps each run's gradient, in units of its ensemble's spread, from growing on its way back from `end`.

    Through a forecast that is nearly linear it does not grow. Where chaos has folded the ensemble it grows without
    bound and points anywhere, and training would diverge.
    """
    before, after = (values.detach().std(1, keepdim=True) for values in (start, end))
    allowed: list[Tensor] = []

    def size(gradient: Tensor, spread: Tensor) -> Tensor:
        return (gradient * spread).nan_to_num(0.0, 0.0, 0.0).norm(dim=(1, 2), keepdim=True)

    def limited(gradient: Tensor) -> Tensor:
        share = (MOST_GAIN * allowed.pop() / size(gradient, before)).nan_to_num(1.0).clamp_max(1.0)
        return share * gradient.nan_to_num(0.0, 0.0, 0.0)  # A member that blew up must not spoil the others'.

    end.register_hook(lambda gradient: allowed.append(size(gradient, after)))
    start.register_hook(limited)


def jacobians(propagator: Propagator, members: Tensor, interval: Interval) -> Tensor:
    """From members (runs, members, variables) to (runs, members or 1, variables before, variables after)."""
    mean, spread = (moment.unsqueeze(1) for moment in Ensemble(members).moments)
    points, size = members if members.shape[-1] <= EACH_MEMBER_UP_TO else mean, members.shape[-1]
    steps = (STEP * spread).maximum(torch.finfo(members.dtype).eps ** 0.5 * mean.abs())
    steps = steps.where(points + steps <= propagator.model.upper.to(steps), -steps)
    starts = points.unsqueeze(2) + torch.nn.functional.pad(torch.diag_embed(steps), (0, 0, 1, 0))
    times = propagator.integrator.grid(interval.start, interval.end)
    ends = propagator.solver(starts)(starts.flatten(1, 2), None, times, interval)[0].unflatten(1, (-1, 1 + size))
    return ((ends[:, :, 1:] - ends[:, :, :1]) / steps.unsqueeze(-1)).nan_to_num(0.0, 0.0, 0.0)
