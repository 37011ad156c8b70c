"""The priors of built-in systems that come from a free run. Configs name them as laws, and so give them tensors."""

import hashlib
import inspect
import math
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor
from torch.distributions import Normal

from torchda.errors import InputError, StorageError, require_integer, require_number
from torchda.limits import require_memory
from torchda.models.model import Model
from torchda.models.priors import Climate
from torchda.models.systems import kolmogorov, qg
from torchda.models.systems.kuramoto_sivashinsky import cosine, kuramoto_sivashinsky
from torchda.randomness import seeded
from torchda.solve.integrator import Integrator, Interval, Plan
from torchda.solve.kernels import cache
from torchda.solve.kernels.threads import cores_for_kernels
from torchda.solve.propagator import Propagator
from torchda.storage import Archive

SNAPSHOTS = Archive("climate", 1, "Delete it to make it again.")


def kuramoto_sivashinsky_start(points: Tensor, length: Tensor, spin_up: Tensor, scale: Tensor) -> Normal:
    """Normal around the state that the cosine reaches in the time `spin_up`."""
    require_number("spin_up", float(spin_up), 0, above=True)
    require_number("length", float(length), 0, above=True)
    model = Model(kuramoto_sivashinsky, {"u": cosine(points)}, {"length": length})
    return Normal(free_run(model, Integrator("etdrk4", 0.5), [float(spin_up)])[0], scale)


def qg_climate(
    points: Tensor, spin_up: Tensor, spacing: Tensor, snapshots: Tensor, step: Tensor, friction: Tensor
) -> Climate:
    """Snapshots of a run from rest: the first at the time `spin_up`, and the others `spacing` apart."""
    size, count = int(points), int(snapshots) if float(snapshots).is_integer() else snapshots.item()
    require_integer("snapshots", count, 3)
    for name, time in {"spin_up": spin_up, "spacing": spacing, "step": step}.items():
        require_number(name, float(time), 0, above=True)
    require_memory(24.0 * count * size**2, f"{count} snapshots of {size} × {size}", "Lower model.size or snapshots.")
    rest = torch.zeros(size, size, dtype=torch.float64, device="cpu")
    model = Model(qg.qg, {"psi": rest}, {"froude": 1600.0, "rossby": 1e-5, "friction": friction})
    times = [float(spin_up) + number * float(spacing) for number in range(int(count))]
    # With the equations' source in the name, no file can be stale.
    identity = repr(
        (inspect.getsource(qg), size, times, float(step), {n: float(v) for n, v in model.constants.items()})
    )
    name = "qg_" + hashlib.sha256(identity.encode()).hexdigest()[:32]
    run = partial(free_run, model, Integrator("rk4", float(step), fused=False), times)
    return Climate(partial(_kept, name, run, times[-1] / float(step)), rest.shape)


def kolmogorov_climate(points: Tensor, spin_up: Tensor, snapshots: Tensor, viscosity: Tensor, drag: Tensor) -> Climate:
    """The ends of independent runs from noise, so that no member's run leads to a truth."""
    size, count = int(points), int(snapshots) if float(snapshots).is_integer() else snapshots.item()
    require_integer("model.size", size, 3 * kolmogorov.FORCED + 1)
    require_integer("snapshots", count, 3)
    require_number("spin_up", float(spin_up), 0, above=True)
    require_memory(48.0 * count * size**2, f"{count} snapshots of {size} × {size}", "Lower model.size or snapshots.")
    noise = Normal(torch.zeros(2, size, size, dtype=torch.float64, device="cpu"), 1.0)
    known = {"viscosity": float(viscosity), "drag": float(drag), "duration": kolmogorov.LONGEST}
    model = Model(kolmogorov.kolmogorov, {"velocity": noise}, known, time_step=kolmogorov.LONGEST)
    steps = math.ceil(float(spin_up) / kolmogorov.LONGEST)
    identity = repr((inspect.getsource(kolmogorov), size, count, steps, known))
    run = partial(free_run, model, Integrator().suiting(model), [steps * kolmogorov.LONGEST], int(count), torch.float32)
    name = "kolmogorov_" + hashlib.sha256(identity.encode()).hexdigest()[:32]
    return Climate(partial(_kept, name, run, steps * count), noise.batch_shape)


@torch.no_grad()
def free_run(
    model: Model, integrator: Integrator, times: list[float], members: int = 1, dtype: torch.dtype = torch.float64
) -> Tensor:
    """The variables (times · members, variables) of a model without randomness, from draws of its prior at time 0."""
    propagate, rng = Propagator(Plan(model, integrator)), seeded(0, "cpu")
    values, kept = model.sample(members, rng)[None].to(dtype), []
    # Chaos would turn torch's rounding with another number of threads into other snapshots.
    with cores_for_kernels():
        for start, end in pairwise([0.0, *times]):
            for piece in propagate.members(values, Interval(start, end)):
                values = piece[:, -1].clone()
                if not values.isfinite().all():
                    raise InputError(
                        f"The free run for the prior of '{model.states[0].name}' blew up before time {end:g}. Change "
                        "model.size, or the settings under model.states."
                    )
            kept.append(values[0].double())
    return torch.cat(kept)


def _kept(name: str, run: Callable[[], Tensor], steps: float) -> Tensor:
    """A cache that is read-only, full, damaged or open to other users costs only the time of the run."""
    if (folder := cache.private_folder(name)) is None:
        print("Spinning up the model. Set TORCHDA_CACHE to a folder that can keep the spin-up.", file=sys.stderr)
        return run()
    path = folder / f"{name}.npz"
    with suppress(StorageError, KeyError):
        return SNAPSHOTS.read(path)[1]["snapshots"]
    print(f"Spinning up the model for {steps:,.0f} steps. This is done once, and kept in {path}.", file=sys.stderr)
    snapshots = run()
    try:
        SNAPSHOTS.write(path, {}, {"snapshots": snapshots})
    except StorageError as error:
        print(f"{error} Set TORCHDA_CACHE to a folder that can keep the spin-up.", file=sys.stderr)
    return snapshots
