"""First-order Taylor arithmetic by automatic differentiation, for functions that no tape can hold."""

import torch
from torch import Tensor

from torchda.models.functions import MemberFunction


class Tangent:
    def __init__(self, function: MemberFunction, terms: int) -> None:
        self.function, self.terms = function, terms

    def __call__(self, t: Tensor, states: Tensor, parameters: Tensor, inputs: Tensor) -> Tensor:
        gradients, split = torch.is_grad_enabled(), len(states) // self.terms
        with torch.inference_mode(False), torch.set_grad_enabled(gradients):  # Inference mode has no derivatives.
            rows, t, inputs = torch.cat([states, parameters]).unflatten(0, (-1, self.terms)), t.clone(), inputs.clone()
            centre = rows[:, :1].repeat(1, self.terms - 1, 1).flatten(1)
            directions = rows[:, 1:].flatten(1).clone()
            pair = torch.func.jvp(lambda x: self.function(t, x[:split], x[split:], inputs), (centre,), (directions,))
        value, slopes = (part.unflatten(1, (self.terms - 1, -1)) for part in pair[:2])
        return torch.cat([value[:, :1], slopes], 1).flatten(0, 1)
