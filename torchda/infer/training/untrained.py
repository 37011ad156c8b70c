"""The filter that a training starts from: its network's size, and the scales of what it sees."""

import time

import torch
from torch import Tensor

from torchda.devices import at_once
from torchda.filters.free import FreeRun
from torchda.filters.learned.filter import LearnedFilter
from torchda.filters.learned.network import Design, MakeNetwork, UpdateNetwork, halved
from torchda.filters.learned.sites import Sites
from torchda.filters.learned.weights import Problem, Weights
from torchda.infer.training.episodes import Episode
from torchda.infer.training.scene import Scene
from torchda.infer.training.validation import BUDGET_SHARE, FEWEST_CYCLES, Budget
from torchda.limits import require_memory
from torchda.models.model import Model
from torchda.randomness import Stream, generator

EPISODE_VALUES, FEWEST_RUNS, MOST_RUNS = 2**16, 4, 64
# A larger network learns no more in the same minutes.
DENSE = (128,), (3,)
LINE = (32, 48), (2, 2)
PLANE = (32, 64, 64, 64, 64), (0, 2, 2, 2, 2)
SMALL_PLANE = 256  # Sites. On no more, the finest scale has blocks too.


def runs_for(model: Model, device: torch.device) -> int:
    """Side by side in an episode."""
    room = at_once(1, torch.empty(0, device=device)) ** 0.5
    return round(room * min(max(EPISODE_VALUES / model.size, FEWEST_RUNS), MOST_RUNS))


def _design(sites: Sites, passes: int, grouped: bool, own: bool) -> Design:
    widths, depths = DENSE if not sites.shape else LINE if len(sites.shape) == 1 else PLANE
    if own:
        return Design(widths[:1], [0], passes, grouped)
    scales, shape = 1, sites.shape
    while scales < len(widths) and halved(shape) != shape:
        scales, shape = scales + 1, halved(shape)
    finest = depths[0] or 2 * (sites.count <= SMALL_PLANE)
    return Design(widths[:scales], [finest, *depths[1:scales]], passes, grouped)


@torch.no_grad()
def untrained(
    scene: Scene, budget: Budget, members: int, passes: int, make: MakeNetwork | None
) -> tuple[LearnedFilter, Tensor]:
    """Its scales are those of one episode's truths. It also gives their extremes (2, variables)."""
    context, timetable, sites = scene.context, scene.timetable, Sites.of(scene.context.sensors)
    design = _design(sites, passes, context.grouped and bool(context.model.shared), make is not None)
    require_memory(
        context.runs * passes * (200.0 * members * context.model.size + 1e3 * sites.count * (10 + sites.channels)),
        f"Training for {context.model.size:,} variables",
        "Use letkf or nn_local.",
        context.device,
    )
    episode, began = Episode(FreeRun(2), scene, 0), time.perf_counter()
    truths = [episode.advance_truth().cpu()]
    while len(truths) < timetable.cycles:
        slow = budget.steps is None and time.perf_counter() - began > BUDGET_SHARE * 60 * budget.minutes
        if slow and len(truths) >= FEWEST_CYCLES:
            break
        truths.append(episode.advance_truth().cpu())
    values = torch.cat(truths).squeeze(1)
    channels = sites.of_variables(values).double()
    mean = sites.mean(channels).mean((0, 1))
    spread = sites.mean((channels - mean).square() * (sites.variables < sites.size)).mean((0, 1)).sqrt()
    climate = torch.stack([mean, spread.where(spread > 1e-6 * mean.abs(), mean.abs().where(mean != 0, 1.0))])

    rng = generator(scene.seed, Stream.TRAINING, group=1)
    with torch.random.fork_rng([]):  # The user's own network draws from torch's generator.
        torch.default_generator.manual_seed(rng.initial_seed())
        network = UpdateNetwork(sites, climate, design, make).eval()
    network.initialise(rng)
    problem = Problem.of(context, timetable.interval, timetable.regular, timetable.cycles, episode.truth[0])
    extremes = torch.stack(values.aminmax(dim=0)).to(context.device)
    return LearnedFilter(members, weights=Weights(network, problem, None, {})), extremes
