"""The Lightning module: a step on each window's likelihood, and the choice of the weights to keep."""

import math
from collections.abc import Iterator, Mapping
from typing import cast

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchda.core.context import Context, in_sensor_noise
from torchda.errors import InputError, TorchdaError
from torchda.filters.neural.fitting import local_fabric
from torchda.infer.dynamics.soap import Soap, Weight
from torchda.infer.dynamics.unknowns import Coordinates, copies_of, set_weights
from torchda.infer.dynamics.windows import Lost, Windows
from torchda.infer.training.validation import Budget
from torchda.models.functions import noise_levels

WARM_UP_STEPS, CHECK_STEPS_EVERY = 20, 25
RETRIES, MOST_FAILURES = 3, 12  # Of one window before its record begins again, and in all before the training ends.
RECOVERY = 1.02  # Of the rate in each step, after a failure has halved it.
CLEARLY = 2.0  # Standard errors by which earlier weights must beat the last ones on the held-out rows.
VALIDATIONS = 20
# The longest step, in the standard errors that one window leaves. Far from the top a step gains about so much log
# likelihood, so at first it is a share of a window's loss, or of the number of its values.
FIRST_TRUST, FIRST_SHARE, LAST_TRUST = 10.0, 0.05, 0.005


class DynamicsModule(LightningModule):
    """Maximises the likelihood over the `weights`, in place, and over the `parameters`."""

    def __init__(
        self,
        windows: Windows,
        weights: Mapping[str, Tensor],
        parameters: Mapping[str, Coordinates],
        budget: Budget,
        rate: float,
    ) -> None:
        super().__init__()
        self.windows, self.coordinates, self.budget, self.peak_rate = windows, parameters, budget, rate
        self.trained = {name: own for name, own in weights.items() if own.requires_grad}
        moved = [Weight(own, _unit(own), grows=True) for own in self.trained.values()]
        levels = _in_noise(windows.courses[0].context)
        self.optimizer = Soap(moved + [Weight(own.free, level=name in levels) for name, own in parameters.items()])
        self.trained |= {f"parameter.{name}": own.free for name, own in parameters.items()}
        self.caution, self.failures, self.validated = 1.0, 0, 0.0  # The last is the share of the budget by then.
        self.first_trust = FIRST_TRUST
        self.best: dict[str, Tensor] = {}  # The weights that did best on the held-out rows, with their `densities`.
        self.sound = copies_of(self.trained)  # The latest with which a window was gone through.

    def values(self) -> dict[str, Tensor]:
        return {name: own.value() for name, own in self.coordinates.items()}

    def configure_optimizers(self) -> Soap:
        return self.optimizer

    def training_step(self) -> Tensor:
        """The next window's negative log likelihood."""
        total, self._count, self._reached = self.windows.ahead(self.values())
        return -total

    def validation_step(self) -> Tensor | None:
        """The log density of each held-out row, if there are any."""
        try:
            densities = self.windows.held_out(self.values())
        except Lost:
            return torch.tensor([-math.inf], dtype=torch.float64, device="cpu")
        if densities is not None and (not self.best or densities.sum() > self.best["densities"].sum()):
            self.best = copies_of(self.trained) | {"densities": densities}
        return densities

    def steps(self) -> Iterator[dict[str, float]]:
        """Trains until the budget is spent, and gives what there is to log after each step."""
        fabric, budget, windows = local_fabric(), self.budget, self.windows
        optimizer = cast(torch.optim.Optimizer, fabric.setup_optimizers(self.configure_optimizers()))
        while budget.share < 1:
            if budget.taken % CHECK_STEPS_EVERY == 1:
                windows.fit_steps()
            rate = self.peak_rate * self.caution * min(1.0, (1 + budget.taken) / WARM_UP_STEPS) * (1 - budget.share)
            passes = windows.passes
            try:
                loss = self.training_step()
                self.sound = copies_of(self.trained)
                if loss.requires_grad:  # A window may have no value, or only one at the start.
                    fabric.backward(loss, inputs=list(self.trained.values()))
                    optimizer.param_groups[0].update(lr=rate, trust=self._trust(loss.item()))
                    if not optimizer.step():
                        raise Lost("The likelihood's gradient is not finite, as that of a root or a norm at zero.")
            except Lost as cause:
                self._recover(cause)
                continue
            finally:
                self.optimizer.zero_grad()
            windows.go_to(*self._reached)
            budget.taken, self.caution = budget.taken + 1, min(1.0, RECOVERY * self.caution)
            self.failures = 0 if self.caution == 1 else self.failures
            logged = {"training/log_likelihood": -loss.item() / max(1, self._count), "training/rate": rate}
            if windows.passes > passes and not windows.course and self.validated + 1 / VALIDATIONS <= budget.share < 1:
                self.validated = budget.share
                if (densities := self.validation_step()) is not None:
                    logged["held_out/log_likelihood"] = float(densities.sum()) / max(1, windows.held_out_values)
            yield logged

    def _trust(self, loss: float) -> float:
        if self.budget.taken < WARM_UP_STEPS:
            self.first_trust = max(self.first_trust, FIRST_SHARE * max(abs(loss), 2 * self._count))
        return float(self.first_trust * (LAST_TRUST / self.first_trust) ** self.budget.share)

    def _recover(self, cause: Lost) -> None:
        """Takes the last step back, and goes on with shorter ones, and with shorter steps in time."""
        self.failures, self.caution = self.failures + 1, self.caution / 2
        set_weights(self.trained, self.sound)
        if self.failures >= MOST_FAILURES:
            advice = "Start from a model that stays finite, such as one whose network's last layer is zero"
            error = TorchdaError if self.budget.taken else InputError
            raise error(f"The training failed in step {self.budget.taken + 1}. {cause} {advice}, or lower the rate.")
        if self.windows.splits < 16:
            self.windows.divide(2 * self.windows.splits)
        if not self.failures % RETRIES:
            self.windows.restart()

    def settle(self) -> tuple[float | None, bool]:
        """Ends with the last weights, unless earlier ones are clearly better on the held-out rows.

        Gives their log likelihood there for each value, and whether they are earlier ones.
        """
        if (last := self.validation_step()) is None:
            return None, False
        gains = self.best["densities"] - last if self.best else last.new_zeros(2)
        earlier = bool(gains.isinf().any() or gains.mean() > CLEARLY * gains.std() / len(gains) ** 0.5)
        if earlier:
            set_weights(self.trained, self.best)
        return float((self.best["densities"] if earlier else last).sum()) / max(
            1, self.windows.held_out_values
        ), earlier


def _unit(weight: Tensor) -> float:
    """The least size that a tensor's steps go by: what torch gives a new layer, or its own if that is less."""
    usual = (len(weight) / weight.numel()) ** 0.5 if weight.ndim > 1 else 1.0
    return min(usual, float(weight.detach().square().mean().sqrt()) or usual)


def _in_noise(context: Context) -> set[str]:
    plan = context.plan
    in_process = noise_levels(plan.model, plan.start, plan.inputs).reads if plan.model.varying_noise else set()
    return in_process | in_sensor_noise(context)
