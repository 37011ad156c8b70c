"""The network that corrects a local analysis: gated convolutions on the grid of sites, and on coarser ones."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Generator, Tensor, nn

from torchda.devices import sent
from torchda.errors import InputError, described
from torchda.filters.learned.sites import Sites

MEMORY = 8  # Channels that each site hands from one update to the next.
FIRST_RADIUS = 2.0  # In grid spacings. About the best for ten members, and training moves it.
OUTPUT_SCALE = 16.0  # Over the width, so that a step of training changes the outputs alike at any width.
SITE_BIAS_SCALE = 0.1  # Slows its learning, because each site has far fewer samples than the shared weights.
# So that a wild output cannot wreck a run, an update adds at most so many spreads, and changes one at most fourfold.
SHIFT_LIMIT, GROWTH_LIMIT = 4.0, 1.4
INPUT_LIMIT = 8.0  # The gates make the network a polynomial, which must not be taken far beyond its training.
REACH = {0: 0, 1: 2, 2: 1, 3: 1}  # Of a convolution, in sites to each side, by the grid's number of axes.
SHORTEST = 4  # An axis is halved only while it keeps so many sites.

MakeNetwork = Callable[[int, int], nn.Module]


@dataclass(frozen=True)
class Design:
    """What a network is built from, besides its sites.

    Args:
        widths: The channels at each scale, from the finest.
        depths: The blocks at each. With none at all, the user's own network takes their place.
        passes: The forecasts of each interval.
        grouped: Whether it is told when a group starts from what earlier ones taught.
    """

    widths: Sequence[int]
    depths: Sequence[int]
    passes: int = 1
    grouped: bool = False

    @property
    def ends(self) -> int:
        """The times whose members it corrects: the row's, and with passes also the last row's."""
        return min(self.passes, 2)

    @property
    def sees_slopes(self) -> bool:
        """Coarser grids would hide the fine detail, which is faint beside the rest."""
        return len(self.widths) > 1


class Block(nn.Module):
    """A gated convolution, added to its input. The gate gives products, such as of a gain and an innovation."""

    def __init__(self, width: int, wraps: Sequence[bool]) -> None:
        super().__init__()
        self.wraps, self.reach = wraps, REACH[len(wraps)]
        self.convolution = nn.Linear((2 * self.reach + 1) ** len(wraps) * width, 2 * width)
        self.mixing = nn.Linear(width, width)

    def forward(self, features: Tensor) -> Tensor:
        """(runs, *grid, width). With the channels last, a processor's convolutions are fastest."""
        value, gate = (self._convolved(features) if self.wraps else self.convolution(features)).chunk(2, -1)
        return features + self.mixing(value * nn.functional.silu(gate))

    def _convolved(self, features: Tensor) -> Tensor:
        reach, axes = self.reach, len(self.wraps)
        for axis in (axis for axis, wraps in enumerate(self.wraps, 1) if wraps):
            features = torch.cat(
                [features.narrow(axis, -reach, reach), features, features.narrow(axis, 0, reach)], axis
            )
        kernel = self.convolution.weight.unflatten(1, (*[2 * reach + 1] * axes, -1))
        padding = [0 if wraps else reach for wraps in self.wraps]
        if axes == 1:
            features, kernel, padding = features.unsqueeze(1), kernel.unsqueeze(1), [0, *padding]
        convolve = nn.functional.conv3d if axes == 3 else nn.functional.conv2d
        found = convolve(features.movedim(-1, 1), kernel.movedim(-1, 1), self.convolution.bias, padding=padding)
        return found.movedim(1, -1).squeeze(1) if axes == 1 else found.movedim(1, -1)


class Coarser(nn.Module):
    """The ways to a grid of half as many sites along each long axis, and back."""

    def __init__(self, shape: Sequence[int], width: int, coarse_width: int) -> None:
        super().__init__()
        self.shape, self.coarse = shape, halved(shape)
        self.factors = [1 + (after < before) for before, after in zip(shape, self.coarse, strict=True)]
        self.down = nn.Linear(math.prod(self.factors) * width, coarse_width)
        self.up = nn.Linear(coarse_width, math.prod(self.factors) * width)

    def coarsened(self, features: Tensor) -> Tensor:
        for axis, (length, factor) in reversed(list(enumerate(zip(self.shape, self.factors, strict=True), 1))):
            if length % factor:
                features = torch.cat([features, features.narrow(axis, -1, 1)], axis)
            features = features.unflatten(axis, (-1, factor))
        axes = len(self.shape)
        cells = features.permute(0, *range(1, 2 * axes, 2), *range(2, 2 * axes + 1, 2), -1)
        return self.down(cells.flatten(1 + axes))

    def refined(self, features: Tensor) -> Tensor:
        axes = len(self.shape)
        cells = self.up(features).unflatten(-1, (*self.factors, -1))
        order = [own for axis in range(1, 1 + axes) for own in (axis, axes + axis)]
        lengths = [length * factor for length, factor in zip(self.coarse, self.factors, strict=True)]
        features = cells.permute(0, *order, -1).reshape(len(cells), *lengths, -1)
        return features[(slice(None), *map(slice, self.shape))]


def halved(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.ceil(length / 2) if length >= 2 * SHORTEST else length for length in shape)


class UpdateNetwork(nn.Module):
    """With outputs of zero, which is how it starts, the update is the local analysis.

    Args:
        climate: Each channel's mean and standard deviation (2, channels) in free runs of the model.
        make: Makes the user's own network, if the design has no blocks.
    """

    climate: Tensor

    def __init__(self, sites: Sites, climate: Tensor, design: Design, make: MakeNetwork | None = None) -> None:
        super().__init__()
        self.sites, self.design, width = sites, design, design.widths[0]
        self.register_buffer("climate", climate)
        channels, revises = design.ends * sites.channels, design.passes > 1
        inputs = (5 + revises + 2 * len(sites.shape) * design.sees_slopes) * channels
        inputs += 3 * sites.kinds + 2 + design.grouped + design.passes * revises
        # The increment and the mean's slopes, of which it may add any multiple. The latter move a feature of the field.
        self.patterns = (1 + len(sites.shape)) * design.sees_slopes
        with torch.device("meta"):  # There the layers draw no random numbers.
            self.entry = nn.Linear(inputs + MEMORY, width)
            sizes = (own for own, depth in zip(design.widths, design.depths, strict=True) for _ in range(depth))
            self.blocks = nn.ModuleList(Block(own, sites.wraps) for own in sizes)
            self.exit = nn.Linear(width, (2 + self.patterns) * channels + MEMORY)
            self.scales, shape = nn.ModuleList(), sites.shape
            for fine, coarse in pairwise(design.widths):
                self.scales.append(Coarser(shape, fine, coarse))
                shape = halved(shape)
        for part in self._built_in():
            part.to_empty(device="cpu").float()
        # Tells the sites apart, where the model treats them differently.
        self.site_bias = nn.Parameter(torch.zeros(sites.count, width, dtype=torch.float32, device="cpu"))
        self.log_radius = nn.Parameter(torch.tensor(math.log(FIRST_RADIUS), dtype=torch.float32, device="cpu"))
        self.precision = torch.float32  # Of its layers. Training may lower it for a while.
        self.own = None if make is None else _checked(make, width, sites.shape)

    def _built_in(self) -> tuple[nn.Module, ...]:
        return self.entry, self.blocks, self.exit, self.scales

    @torch.no_grad()
    def initialise(self, rng: Generator) -> None:
        for layer in (layer for part in self._built_in() for layer in part.modules() if isinstance(layer, nn.Linear)):
            layer.weight.uniform_(-1, 1, generator=rng).div_(math.sqrt(layer.in_features))
            layer.bias.zero_()
        self.exit.weight[:-MEMORY] = 0.0

    @torch.no_grad()
    def shrink(self, factors: Tensor) -> None:
        """Multiplies its shifts of the mean, by a factor for each end and channel."""
        factors = sent(factors, self.exit.weight).flatten().repeat(1 + self.patterns)
        self.exit.weight[: len(factors)] *= factors.unsqueeze(1)
        self.exit.bias[: len(factors)] *= factors

    def forward(self, inputs: Tensor, memory: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From (runs, sites, ·), the mean's shift in units of the spread, the log of a factor on that, and the memory.

        The first two are (runs, ends, sites, channels).
        """
        inputs = torch.cat([inputs.to(self.precision), limited(memory, INPUT_LIMIT).to(self.precision)], -1)
        with nullcontext() if self.precision == torch.float32 else torch.autocast(inputs.device.type, self.precision):
            features = self.entry(inputs) + (SITE_BIAS_SCALE * self.site_bias).to(self.precision)
            features = features.reshape(len(inputs), *self.sites.shape, -1)
            if self.own is None:
                features = self._at_scale(features, 0)
            else:
                features = self.own(features.movedim(-1, 1)).movedim(1, -1)
            outputs = self.exit(features).reshape(*inputs.shape[:2], -1)
        channels = self.design.ends * self.sites.channels
        shift, multiples, growth, memory = outputs.split([channels, self.patterns * channels, channels, MEMORY], -1)
        if self.patterns:
            terms = multiples * inputs[..., 4 * channels : (4 + self.patterns) * channels]
            shift = sum(terms.split(channels, -1), shift.float())
        both = torch.stack(
            [own.float().unflatten(-1, (self.design.ends, -1)).transpose(1, 2) for own in (shift, growth)]
        )
        shift, growth = OUTPUT_SCALE / self.design.widths[0] * both
        return limited(shift, SHIFT_LIMIT), limited(growth, GROWTH_LIMIT), memory.float().tanh()

    def _at_scale(self, features: Tensor, scale: int) -> Tensor:
        """Half of a scale's blocks come before the way through the coarser ones, as in a U-Net."""
        first, depth = sum(self.design.depths[:scale]), self.design.depths[scale]
        for number in range(first, first + depth // 2):
            features = self.blocks[number](features)
        if scale < len(self.scales):
            coarser = self.scales[scale]
            assert isinstance(coarser, Coarser)
            features = features + coarser.refined(self._at_scale(coarser.coarsened(features), scale + 1))
        for number in range(first + depth // 2, first + depth):
            features = self.blocks[number](features)
        return features


def limited(values: Tensor, limit: float) -> Tensor:
    return limit * (values / limit).tanh()


def _checked(make: MakeNetwork, width: int, grid: Sequence[int]) -> nn.Module:
    shape = (2, width, *grid)
    try:
        with torch.device("cpu"), torch.no_grad():
            module = make(width, width).float().eval()
            found = tuple(module(torch.zeros(shape, dtype=torch.float32)).shape)
    except Exception as error:
        raise InputError(
            f"network(inputs, outputs) must make a module that takes a tensor {shape}, of runs, inputs and the grid. "
            f"It failed: {described(error)}"
        ) from error
    if found != shape:
        raise InputError(f"The module that network makes turns a tensor {shape} into {found}. It must keep the shape.")
    return module
