"""The process noise that an interval adds, for beliefs that are not samples."""

from functools import partial

import torch
from torch import Tensor

from torchda.algebra import covariance_root, padded
from torchda.devices import sent, sent_indices
from torchda.models.functions import right_hand_side
from torchda.polynomials.taylor import taylor_algebra
from torchda.solve.choice import Solvers
from torchda.solve.compiled.series import SeriesKernel
from torchda.solve.integrator import Interval, Path, Plan
from torchda.solve.kernels.equations import lyapunov
from torchda.solve.kernels.tape import Player
from torchda.solve.series.lifting import linearised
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
        rhs = right_hand_side(plan.model, plan.start, plan.inputs)
        self.linearised: Rates = linearised(rhs, algebra)
        variances = self.model.process_noise.square()
        derive = None if variances.requires_grad else partial(lyapunov, variances=variances.tolist())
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
        source = torch.diag(sent(self.model.process_noise, rows).square()).unsqueeze(-1)
        return torch.cat([rates[:, :1], rates[:, 1:] + rates[:, 1:].transpose(0, 1) + source], 1).flatten(0, 1)
