"""What a network is asked to learn at one update."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property

import torch
from torch import Tensor

from torchda.filters.neural.heads import MeanHead, Objective
from torchda.filters.neural.regression import Regression
from torchda.filters.neural.samples import HELD_OUT_PAIRS, FocusedSamples, Samples
from torchda.randomness import normal

SIMULATED_VALUES = 2**21  # At once: enough to hide each call's overhead, in a few megabytes.


class Task:
    """Predict what `regression` leaves of the members from their simulated measurements, and beat `linear` at it.

    Inputs and targets are (runs, samples, ...) in single precision. Where the network is shared by sites, each
    member and site is a sample of its own. `blur` (runs,) is the share of the training targets' variance that is
    replaced by standard normal noise, which keeps a network from learning a few members by heart.
    """

    def __init__(
        self,
        samples: Samples,
        regression: Regression,
        linear: Regression,
        head: MeanHead,
        *,
        blur: Tensor | None = None,
        diagnostics: Mapping[str, Tensor] | None = None,
    ) -> None:
        self.diagnostics = diagnostics or {}
        self.blur = None if blur is None else blur.float()[:, None, None]
        self.samples, self.regression, self.linear, self.head = samples, regression, linear, head
        self.sites = samples.values.shape[-1] // head.size
        self.real = self._flat(regression.features(samples.whitened.measurement.values))
        self.inputs, self.loss = self.real.shape[-1], Objective(head, regression.scale.active.float())
        self.held_out: tuple[Tensor, Tensor] | None = None
        self.linear_loss: Tensor | None = None
        if (pairs := samples.held_out(math.ceil(HELD_OUT_PAIRS / self.sites))) is not None:
            self.held_out = self.examples(*pairs)
            mean = self.examples(linear.predict(pairs[1]), pairs[1])[1]
            self.linear_loss = self.loss(torch.nn.functional.pad(mean, (0, head.outputs - head.size)), self.held_out[1])

    def examples(self, values: Tensor, measured: Tensor) -> tuple[Tensor, Tensor]:
        features, targets = self.regression.examples(values, measured)
        return self._flat(features), targets.float().reshape(len(targets), -1, self.head.size)

    def batches(self, count: int, size: int) -> Iterator[tuple[Tensor, Tensor]]:
        """`count` batches of about `size` samples, simulated in groups (runs, batches, samples, ...)."""
        members = math.ceil(size / self.sites)
        together = max(1, SIMULATED_VALUES // (len(self.real) * members * self.sites * (self.inputs + self.head.size)))
        for first in range(0, count, together):
            inputs, targets = self._training_examples(min(together, count - first) * members)
            if self.blur is not None:
                noise = normal(targets.shape, targets, self.samples.rng)
                targets = torch.addcmul((1 - self.blur).sqrt() * targets, self.blur.sqrt(), noise)
            yield inputs.unflatten(1, (-1, members * self.sites)), targets.unflatten(1, (-1, members * self.sites))

    def _training_examples(self, members: int) -> tuple[Tensor, Tensor]:
        if isinstance(self.samples, FocusedSamples):
            return self.samples.chosen_from(self._pooled_examples, members)
        return self.examples(*self.samples.training(members))

    @cached_property
    def _pooled_examples(self) -> tuple[Tensor, Tensor]:
        """A fit goes through the pool several times, so its examples are made once."""
        assert isinstance(self.samples, FocusedSamples)
        return self.examples(*self.samples.pool)

    @staticmethod
    def _flat(features: Tensor) -> Tensor:
        return features.float().flatten(1, -2)
