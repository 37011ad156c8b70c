"""Explicit random streams, so that no result depends on torch's global generator."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum
from functools import partial

import numpy as np
import torch
from torch import Generator, Tensor

from torchda.devices import Constants

_COMMON = ContextVar("runs, and copies among them", default=(0, 1))


class Stream(IntEnum):
    """Independent uses of one seed. The numbers decide what a seed gives, so they never change."""

    TRUTH = 0
    MEASUREMENTS = 1
    PRIOR = 2
    FILTER = 3
    PROBE = 4
    PRIOR_MEAN = 5
    SAMPLER = 6
    TRAINING = 7
    PREDICTION = 8


def generator(seed: int, stream: Stream, run: int = 0, device: torch.device | str = "cpu", group: int = 0) -> Generator:
    state = np.random.SeedSequence([seed, int(stream), run], spawn_key=(group,) if group else ()).generate_state(
        1, np.uint64
    )
    return seeded(int(state[0]), device)


def seeded(seed: int, device: torch.device | str) -> Generator:
    return Generator(device).manual_seed(seed)


def next_seed(rng: Generator) -> int:
    """Draws the seed of another generator."""
    return int(torch.randint(2**62, (), generator=rng, device=rng.device))


def fork(rng: Generator) -> Generator:
    """A generator that continues like `rng` and leaves it untouched. A graph that is being captured has only one."""
    if (constants := Constants.current()) is not None and constants.capturing:
        return rng
    return Generator(rng.device).set_state(rng.get_state())


def beside(rng: Generator) -> Generator:
    """An independent generator that follows from the state of `rng`, and leaves that untouched."""
    return seeded(_seed_from(rng.get_state()), rng.device)


def _seed_from(state: Tensor) -> int:
    return int.from_bytes(hashlib.sha256(state.numpy().tobytes()).digest()[:8], "little")


def restore(rng: Generator, state: Tensor) -> None:
    """Makes `rng` go on from a saved state. That of another kind of device cannot be continued, and seeds it."""
    if state.shape == rng.get_state().shape:
        rng.set_state(state)
    else:
        rng.manual_seed(_seed_from(state))


@contextmanager
def common_draws(runs: int, copies: int) -> Iterator[None]:
    """Inside it, draws for so many runs repeat `copies` times, so that sets of parameters have the same luck."""
    token = _COMMON.set((runs, copies))
    try:
        yield
    finally:
        _COMMON.reset(token)


def _repeated(draw: Callable[[tuple[int, ...]], Tensor], shape: tuple[int, ...]) -> Tensor:
    runs, copies = _COMMON.get()
    if copies == 1 or shape[:1] != (runs,):
        return draw(shape)
    return draw((runs // copies, *shape[1:])).repeat(copies, *[1] * (len(shape) - 1))


def normal(shape: Sequence[int], like: Tensor, rng: Generator) -> Tensor:
    """Standard normal draws with the dtype and device of `like`."""
    # torch vectorises only single-precision draws, which are several times faster and ample for noise.
    return _repeated(partial(torch.randn, generator=rng, device=like.device, dtype=torch.float32), tuple(shape)).to(
        like.dtype
    )


def uniform(shape: Sequence[int], like: Tensor, rng: Generator) -> Tensor:
    """Draws strictly between 0 and 1, with the dtype and device of `like`."""
    draws = _repeated(partial(torch.rand, generator=rng, device=like.device, dtype=like.dtype), tuple(shape))
    return draws.clamp_min(torch.finfo(like.dtype).eps)
