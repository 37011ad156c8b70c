"""Exact draws from five laws, each a function of its arguments and of one counter.

A draw reads no generator and no other draw, so a batch, a single member and a kernel all get the same. Counters are
int64, and arguments float64, all of one shape (draws,). Impossible arguments give NaN.

The kernel for a GPU is written by these very functions, with two loops of its own. So only those may index or branch.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor


def signed(bits: int) -> int:
    return (bits + 2**63) % 2**64 - 2**63


# What a counter gains from one key, call, place in an array, and uniform number of a draw to the next. They and the
# mixer decide what a seed gives, so they never change.
NEXT_KEY, NEXT_CALL = signed(0x9E3779B97F4A7C15), signed(0xC2B2AE3D27D4EB4F)
NEXT_PLACE, NEXT_NUMBER = signed(0xD1B54A32D192ED03), signed(0xDB4F0B9175AE2165)
NEXT_TRY = signed(2 * NEXT_NUMBER)  # A try of a rejection takes two numbers.
MIXER = ((30, signed(0xBF58476D1CE4E5B9)), (27, signed(0x94D049BB133111EB)))
INVERTED = 10.0  # A count with a smaller mean is found by inversion, and any other by rejection.
NEGLIGIBLE = 1e-20  # A probability that no uniform number resolves. It ends a search that rounding would prolong.
TERMS = 4  # Of an inversion, between two looks at which draws are left.
STIRLING = 1000.0  # From here on, two terms of the series are exact to rounding.
FEW, MOST_TRIES = 4096, 8  # Few draws make several tries at once, which costs less than several rounds.

# From the counters of one try each and the law's constants, the proposals and which of them are accepted.
Try = Callable[..., tuple[Tensor, Tensor]]
Places = TypeVar("Places", int, Tensor)


def counters_of(keys: Tensor, call: int, places: Tensor) -> Tensor:
    """They wrap around, as all arithmetic on counters does."""
    return keys.long() * NEXT_KEY + offset_of(call, places)


def offset_of(call: int, places: Places) -> Places:
    """The part of a counter that all members and steps share."""
    return places * NEXT_PLACE + signed(call * NEXT_CALL)


def uniform(counters: Tensor, number: int = 0) -> Tensor:
    """Strictly between 0 and 1, with 52 bits, by the mixer of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = counters + signed(number * NEXT_NUMBER)
    for shift, factor in MIXER:
        bits = (bits ^ _shifted(bits, shift)) * factor
    return (_shifted(bits ^ _shifted(bits, 31), 12).double() + 0.5) * 2.0**-52


def _shifted(bits: Tensor, shift: int) -> Tensor:
    """To the right, as if they had no sign."""
    return (bits >> shift) & (2 ** (64 - shift) - 1)


def normal(counters: Tensor) -> Tensor:
    """The quantile of the first uniform number."""
    return torch.special.ndtri(uniform(counters))


def gamma(counters: Tensor, shape: Tensor) -> Tensor:
    """With scale one (Marsaglia and Tsang, 2000). A shape under one is raised by one, and the draw scaled back."""
    possible = (shape >= 0) & (shape < math.inf)
    shape = shape.abs().where(possible, 1.0)
    draws = _by_rejection(_try_gamma, possible, shape, counters, shape + (shape < 1) - 1 / 3)
    draws = torch.where(shape < 1, draws * (uniform(counters, -1).log() / shape).exp(), draws)
    return draws.where(possible, math.nan)


def _try_gamma(counters: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
    z = normal(counters)
    y = z / (9 * centre).sqrt()
    # This is 1 − v + log v for v = (1 + y)³, without the cancellation that a large shape would magnify.
    bound = z * z / 2 + centre * (3 * y.log1p() - y * (3 + y * (3 + y)))
    return centre * (1 + y) * (1 + y) * (1 + y), uniform(counters, 1).log() < bound


def poisson(counters: Tensor, mean: Tensor) -> Tensor:
    possible = (mean >= 0) & (mean < math.inf)
    mean = mean.where(possible, 0.0)
    small = mean.where(mean < INVERTED, 0.0)
    draws = _by_inversion(counters, (-small).exp(), small, torch.zeros_like(small))
    return _by_rejection(_try_poisson, mean >= INVERTED, draws, counters, mean).where(possible, math.nan)


def _try_poisson(counters: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """Hörmann's (1993) PTRS, with a hat 1% higher: his lies up to 0.6% under the probabilities in places."""
    b = 0.931 + 2.53 * mean.sqrt()
    area = 1.01 * (1.1239 + 1.1328 / (b - 3.4))
    count, log_height = _under_hat(counters, -0.059 + 0.02483 * b, b, mean + 0.43, area)
    return count, (count >= 0) & (log_height <= _log_poisson(count, mean))


def binomial(counters: Tensor, size: Tensor, chance: Tensor) -> Tensor:
    rarer = torch.minimum(chance, 1 - chance)
    possible = (size >= 0) & (size < math.inf) & (size.floor() >= size) & (rarer >= 0)
    size, rarer = size.where(possible, 0.0), rarer.where(possible, 0.0)
    small = rarer.where(size * rarer < INVERTED, 0.0)
    odds = small / (1 - small)
    draws = _by_inversion(counters, (size * (-small).log1p()).exp(), size * odds, odds).minimum(size)
    draws = _by_rejection(_try_binomial, size * rarer >= INVERTED, draws, counters, size, rarer)
    return torch.where(chance > 0.5, size - draws, draws).where(possible, math.nan)


def _try_binomial(counters: Tensor, size: Tensor, chance: Tensor) -> tuple[Tensor, Tensor]:
    """Hörmann's (1993) BTRS."""
    mean, top = size * chance, _log_binomial(((size + 1) * chance).floor(), size, chance)
    spread = (mean * (1 - chance)).sqrt()
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * chance
    count, log_height = _under_hat(counters, a, b, mean + 0.5, (2.83 + 5.1 / b) * spread)
    return count, (count >= 0) & (count <= size) & (log_height <= _log_binomial(count, size, chance) - top)


def _under_hat(counters: Tensor, a: Tensor, b: Tensor, centre: Tensor, area: Tensor) -> tuple[Tensor, Tensor]:
    """A point that is uniform under the hat of a transformed rejection: its count, and the logarithm of its height."""
    u = uniform(counters) - 0.5
    margin = 0.5 - u.abs()
    count = ((2 * a / margin + b) * u + centre).floor()
    return count, (uniform(counters, 1) * area / (a / (margin * margin) + b)).log()


def _log_poisson(count: Tensor, mean: Tensor) -> Tensor:
    """The log probability, as a sum of terms that stay small where `count · log(mean)` and `log(count!)` do not."""
    excess, positive = count - mean, count.clamp_min(1)
    series = (2 * math.pi * positive).log() / 2 + (1 / 12 - 1 / (360 * positive * positive)) / positive
    rest = torch.where(count < STIRLING, (positive + 1).lgamma() - count * positive.log() + count, series)
    return excess - count * ((positive - mean) / mean).log1p() - rest


def _log_binomial(count: Tensor, size: Tensor, chance: Tensor) -> Tensor:
    """Up to a constant: it is two Poisson counts, given their sum."""
    return _log_poisson(count, size * chance) + _log_poisson(size - count, size * (1 - chance))


def _by_inversion(counters: Tensor, chance: Tensor, first: Tensor, fall: Tensor) -> Tensor:
    """For a count with P(0) = `chance`, and P(k + 1) = P(k) · (first − k · fall) / (k + 1)."""
    left, counts, passed = uniform(counters) - chance, torch.zeros_like(chance), 0
    places = (left > 0).nonzero()[:, 0]
    left, chance, first, fall = (own[places] for own in (left, chance, first, fall))
    while len(places):
        found = torch.full_like(left, passed)
        for count in range(passed, passed + TERMS):
            chance = chance * (first - count * fall) / (count + 1)
            found += (left > 0) & (chance > NEGLIGIBLE)
            left = left - chance
        counts[places], passed = found, passed + TERMS
        going = ((left > 0) & (found == passed)).nonzero()[:, 0]
        places, left, chance, first, fall = (own[going] for own in (places, left, chance, first, fall))
    return counts


def _by_rejection(attempt: Try, wanted: Tensor, others: Tensor, counters: Tensor, *constants: Tensor) -> Tensor:
    """The first accepted try of each draw that is `wanted`, among the `others`."""
    draws, places, made = others.clone(), wanted.nonzero()[:, 0], 0
    counters, constants = counters[places], tuple(own[places] for own in constants)
    while len(places):
        width = max(1, min(MOST_TRIES, FEW // len(places)))
        tries = torch.arange(made, made + width, device=counters.device).unsqueeze(1)
        proposed, accepted = attempt(counters + tries * NEXT_TRY, *constants)
        first = proposed[-1]
        for earlier in reversed(range(width - 1)):
            first = proposed[earlier].where(accepted[earlier], first)
        draws[places], made = first, made + width
        refused = (~accepted.any(0)).nonzero()[:, 0]
        places, counters, constants = places[refused], counters[refused], tuple(own[refused] for own in constants)
    return draws


LAWS: dict[str, Callable[..., Tensor]] = {law.__name__: law for law in (uniform, normal, gamma, poisson, binomial)}
