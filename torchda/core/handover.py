"""What one group's belief hands on to the next: the parameters that they share.

Given those, the groups are independent. So they can be filtered one after another, each from the shared parameters'
posterior so far, at a cost in proportion to their number.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchda.algebra import inverse_of, least_squares, padded, triangular
from torchda.core.belief import Belief
from torchda.core.expansion import Expansion
from torchda.core.germs import Germs
from torchda.models.model import Model
from torchda.polynomials.basis import Basis


@dataclass(frozen=True)
class Handover:
    """Turns a filter's prior into its start for a later group. Tensors are float64 on the CPU, as a prior's are."""

    model: Model
    number: int  # The group's, which gives it random draws of its own.
    latest: Belief
    own: Belief | None = None  # Where the group had got to, if it is taken up again.

    def members(self, prior: Tensor) -> Tensor:
        """(runs, members, variables)."""
        shared, latest = self.model.shared, self.latest.samples(prior.shape[1]).to(prior)
        if self.own is not None:
            return revised(self.model, self.own.samples(prior.shape[1]).to(prior), latest)
        members = prior.clone()
        members[..., shared] = latest[..., shared]
        return self.model.started(members)

    def coefficients(self, prior: Tensor, basis: Basis, germs: Germs) -> Tensor:
        """(runs, terms, variables), with a normal germ for every variable. Mean and covariance are handed on."""
        assert isinstance(self.latest, Expansion)
        shared = self.model.shared
        mean, root = self.latest.coefficients.to(prior)[..., shared].tensor_split([1], 1)
        if isinstance(self.own, Expansion):
            own_mean, own_root = self.own.coefficients.to(prior).tensor_split([1], 1)
            slopes = _slopes(own_root, shared)
            rows = torch.cat([root @ slopes, own_root - own_root[..., shared] @ slopes], 1)
            own_mean = own_mean + (mean - own_mean[..., shared]) @ slopes
            return padded(torch.cat([own_mean, triangular(rows)], 1), prior.shape[1])
        inherited = prior.new_zeros((*prior.shape[:2], len(shared)))
        inherited[:, :1], inherited[:, [1 + place for place in shared]] = mean, triangular(root)
        coefficients = prior.clone()
        coefficients[..., shared] = inherited
        return germs.started(coefficients, basis)


def revised(model: Model, earlier: Tensor, latest: Tensor) -> Tensor:
    """A group's members (runs, members, variables), given what the `latest` know of the shared parameters.

    The group's own variables follow by regression on the shared ones, which is exact for a Gaussian belief.
    """
    own, shared = model.to_update_scale(earlier), model.shared
    change = model.to_update_scale(latest)[..., shared] - own[..., shared]
    return model.scale.samples(own + change @ _slopes(own - own.mean(1, keepdim=True), shared))


def _slopes(root: Tensor, shared: list[int]) -> Tensor:
    """(runs, shared, variables), from a root of the covariance (runs, rows, variables)."""
    if not shared:
        return root[:, :0]
    inverse = inverse_of(root[..., shared].norm(dim=1, keepdim=True))
    return inverse.mT * least_squares(root[..., shared] * inverse, root)
