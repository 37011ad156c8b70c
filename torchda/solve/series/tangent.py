"""First-order Taylor arithmetic for functions that no tape can hold: by automatic differentiation, or differences."""

import torch
from torch import Tensor

from torchda.models.functions import MemberFunction

DISAGREEMENT = 0.01  # As a share of the largest slope, beyond which a derivative has been lost on the way.


class Tangent:
    def __init__(self, function: MemberFunction, terms: int) -> None:
        self.function, self.terms = function, terms
        self._slopes = self._derivatives if self._differentiable() else self._differences

    def __call__(self, t: Tensor, states: Tensor, parameters: Tensor, inputs: Tensor) -> Tensor:
        gradients = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(gradients):  # Inference mode has no derivatives.
            rows = torch.cat([states, parameters]).unflatten(0, (-1, self.terms))
            centre = rows[:, :1].repeat(1, self.terms - 1, 1).flatten(1)
            pair = self._slopes(t.clone(), centre, rows[:, 1:].flatten(1).clone(), inputs.clone())
        value, slopes = (part.unflatten(1, (self.terms - 1, -1)) for part in pair)
        return torch.cat([value[:, :1], slopes], 1).flatten(0, 1)

    def _at(self, t: Tensor, points: Tensor, inputs: Tensor) -> Tensor:
        split = self.function.model.state_size
        return self.function(t, points[:split], points[split:], inputs)

    def _derivatives(self, t: Tensor, centre: Tensor, directions: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The values and the slopes (outputs, columns), from points and directions (variables, columns)."""
        return torch.func.jvp(lambda points: self._at(t, points, inputs), (centre,), (directions,))[:2]

    def _differences(self, t: Tensor, centre: Tensor, directions: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Central ones. A direction is about a standard deviation long, which sets the step where the mean is zero."""
        reach = (directions.abs() / (centre.abs() + directions.abs())).nan_to_num(0).amax(0).detach()
        precision = torch.finfo(torch.float32 if self.function.single_precision else centre.dtype).eps
        steps = (precision ** (1 / 3) / reach).clamp_max(1.0)
        points = torch.cat([centre, centre + steps * directions, centre - steps * directions], 1)
        value, ahead, behind = self._at(t, points, inputs).chunk(3, 1)
        return value, (ahead - behind) / (2 * steps)

    def _differentiable(self) -> bool:
        """A trip through NumPy makes torch's derivative fail or, after `detach`, silently vanish."""
        with torch.inference_mode(False), torch.no_grad():
            trial, (time, inputs) = self.function.trial.T.clone(), self.function.trial_drive()
            arguments = time, trial, trial - trial.roll(1, 1), inputs
            try:
                derived = self._derivatives(*arguments)[1]
            except Exception:
                return False
            try:
                differences = self._differences(*arguments)[1]
            except Exception:
                return True
        wrong = (derived - differences).abs() > DISAGREEMENT * differences.nan_to_num(0, 0, 0).abs().amax(1, True)
        rounding = 1e-7 * differences.nan_to_num(0, 0, 0).abs().amax()
        return not (wrong & ((derived - differences).abs() > rounding)).all(1).any()
