"""What `device="auto"` takes for a record: the device that one rough estimate expects to be faster."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchda import filters
from torchda.filters.neural.training import Training
from torchda.filters.smc import USUAL_MEMBERS
from torchda.run.auto import LOCALISED_FILTERS
from torchda.run.schedule import Schedule
from torchda.run.setup import Setup, device_named
from torchda.solve.compiled.gpu import MOST_ROWS

# Rounded from `benchmarks/gpu.py estimate` on an H100 beside 16 cores.
CPU_SECONDS = 3e-9  # For one number in one step.
GPU_SECONDS = 4e-3  # For one round of launches, however many numbers they have, and without a graph.
START_SECONDS = 4.0  # To start CUDA, and to load and try the kernels.

REPLAYED_STEP = 0.1  # Of a round: a training step, or a step of a model that has no Triton kernel.
LOCAL_STEPS = 5  # A local analysis costs as much as so many steps for each member.
SAMPLER_PASSES = 100  # Through the record.


class Size(NamedTuple):
    numbers: float  # Each counts once for each step that it takes.
    rounds: float

    @property
    def seconds(self) -> tuple[float, float]:
        """On the CPU, and on the GPU."""
        return CPU_SECONDS * self.numbers, START_SECONDS + GPU_SECONDS * self.rounds


def size_of(setup: Setup, schedules: Sequence[Schedule]) -> Size:
    """A row is a round."""
    model, filter = setup.model, setup.filter
    rows, steps = sum(map(len, schedules)), sum(schedule.effort(setup.integrator) for schedule in schedules)
    members, passes = getattr(filter, "members", model.size + 1), setup.passes
    if isinstance(filter, filters.SMC):
        members, passes = members or USUAL_MEMBERS, SAMPLER_PASSES
    local = LOCAL_STEPS * members * rows if isinstance(filter, LOCALISED_FILTERS) else 0
    numbers = members * model.size * (steps + local)
    rounds = rows + (0.0 if model.continuous and model.state_size <= MOST_ROWS else REPLAYED_STEP * steps)
    if isinstance(training := getattr(filter, "training", None), Training):
        fits = rows * training.step_count(members)
        numbers, rounds = numbers + fits * training.batch_size * sum(training.layers), rounds + REPLAYED_STEP * fits
    return Size(passes * setup.runs * numbers, passes * rounds)


def faster_device(setup: Setup, schedules: Sequence[Schedule]) -> tuple[torch.device, str]:
    """And why. No clock has a say, so the same command chooses alike. CUDA is started only if it is chosen."""
    if not torch.cuda.is_available():
        return torch.device("cpu"), ""
    if setup.model.simulator is not None:
        return torch.device("cpu"), "A GPU cannot speed a simulator up."
    if setup.model.draws:
        return torch.device("cpu"), "Random maps have not been timed on a GPU; device=cuda tries one."
    on_cpu, on_gpu = size_of(setup, schedules).seconds
    why = f"A rough estimate is {on_cpu:,.1f} s on the CPU, and {on_gpu:,.1f} s on the GPU."
    return device_named("cuda" if on_gpu < on_cpu else "cpu"), why
