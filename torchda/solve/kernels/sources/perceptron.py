"""Adam's steps on ReLU networks, one for each run. Its plain twin is `maps/neural/descent.py`.

`widths` lists the inputs, the hidden layers and the outputs. A run's weights are, for each layer, a matrix with the
biases as its last row; so each layer's input ends in a column of ones. Samples go through in blocks. A run works in
`room` (parts, widths, rows, columns), whose padded matrices hold for each layer its input values, the loss's slopes by
them, its weights, their transpose and their gradient.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from torchda.solve.kernels.sources.common import lean, lean_entry
    from torchda.solve.kernels.sources.products import keep_where_positive, multiply
    from torchda.solve.kernels.sources.room import (
        BLOCK,
        FIRST_MOMENT,
        GRADIENT,
        GRADIENTS,
        MATRICES,
        SECOND_MOMENT,
        SLOPES,
        TRANSPOSES,
        VALUES,
        WEIGHTS,
    )

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)  # Python's numbers would make the arithmetic double.
OVERWRITE = np.False_  # For a literal False, numba would compile `multiply` once more.


@lean
def _unpack(weights: np.ndarray, widths: np.ndarray, room: np.ndarray) -> None:
    at = 0
    for layer in range(len(widths) - 1):
        matrix, transpose, width = room[MATRICES, layer], room[TRANSPOSES, layer], widths[layer + 1]
        for row in range(widths[layer] + 1):
            source = weights[at:]
            for column in range(width):
                matrix[row, column] = transpose[column, row] = source[column]
            at += width


@lean
def _pack(gradient: np.ndarray, widths: np.ndarray, room: np.ndarray) -> None:
    at = 0
    for layer in range(len(widths) - 1):
        for row in range(widths[layer] + 1):
            target, source = gradient[at:], room[GRADIENTS, layer, row]
            for column in range(widths[layer + 1]):
                target[column] = source[column]
            at += widths[layer + 1]


@lean
def _forward(inputs: np.ndarray, widths: np.ndarray, room: np.ndarray) -> None:
    count, first = len(inputs), room[VALUES, 0]
    for sample in range(count):
        for column in range(widths[0]):
            first[sample, column] = inputs[sample, column]
    for layer in range(len(widths) - 1):
        values, width = room[VALUES, layer], widths[layer]
        if layer:
            keep_where_positive(values, values, count, width)
        for sample in range(count):
            values[sample, width] = ONE
        following = room[VALUES, layer + 1]
        multiply(following, values, room[MATRICES, layer], count, width + 1, widths[layer + 1], OVERWRITE)


@lean
def _backward(count: int, widths: np.ndarray, room: np.ndarray, add: bool) -> None:
    for layer in range(len(widths) - 2, -1, -1):
        values, slopes = room[VALUES, layer], room[SLOPES, layer + 1]
        fan_in, fan_out = widths[layer], widths[layer + 1]
        multiply(room[GRADIENTS, layer], values.T, slopes, fan_in + 1, count, fan_out, add)
        if layer:
            multiply(room[SLOPES, layer], slopes, room[TRANSPOSES, layer], count, fan_out, fan_in, OVERWRITE)
            keep_where_positive(room[SLOPES, layer], values, count, fan_in)


@lean
def _squared_error(outputs: np.ndarray, targets: np.ndarray, shares: np.ndarray, slopes: np.ndarray) -> float:
    """One sample's loss under `MeanHead`, with each target's share of the whole. Writes the derivatives."""
    loss = ZERO
    for target in range(len(targets)):
        error = outputs[target] - targets[target]
        loss += shares[target] * error * error
        slopes[target] = shares[target] * (error + error)
    return float(loss)


@lean
def _gaussian(
    outputs: np.ndarray, targets: np.ndarray, shares: np.ndarray, slopes: np.ndarray, correlated: bool, limit: float
) -> float:
    """The same under `DiagonalHead`, or `CholeskyHead` if `correlated`. Log-scales are clamped to ± `limit`."""
    size, loss = len(targets), ZERO
    log_scales, log_scale_slopes = outputs[size:], slopes[size:]
    factors, factor_slopes = outputs[2 * size :], slopes[2 * size :]
    for row in range(size):
        earlier = row if correlated else 0
        error = targets[row] - outputs[row]
        for column in range(earlier):
            error += factors[column] * (targets[column] - outputs[column])
        clamped = abs(log_scales[row]) > limit
        log_scale = math.copysign(limit, log_scales[row]) if clamped else log_scales[row]
        precision = math.exp(-log_scale - log_scale)
        loss += shares[row] * (HALF * precision * error * error + log_scale)
        log_scale_slopes[row] = ZERO if clamped else shares[row] * (ONE - precision * error * error)
        by_error = shares[row] * precision * error
        slopes[row] = -by_error
        for column in range(earlier):
            factor_slopes[column] = by_error * (targets[column] - outputs[column])
            slopes[column] -= by_error * factors[column]
        factors, factor_slopes = factors[earlier:], factor_slopes[earlier:]
    return float(loss)


@lean
def _loss(
    inputs: np.ndarray,
    targets: np.ndarray,
    shares: np.ndarray,
    widths: np.ndarray,
    limit: float,
    room: np.ndarray,
    with_gradient: bool,
) -> float:
    """Of one batch. `shares` is (sites, targets), and the samples go through the sites in turn."""
    total, site, size = 0.0, 0, targets.shape[1]
    outputs, slopes = room[VALUES, len(widths) - 1], room[SLOPES, len(widths) - 1]
    for begin in range(0, len(inputs), BLOCK):
        block, wanted = inputs[begin : begin + BLOCK], targets[begin : begin + BLOCK]
        _forward(block, widths, room)
        for sample in range(len(block)):
            if widths[-1] == size:
                total += _squared_error(outputs[sample], wanted[sample], shares[site], slopes[sample])
            else:
                correlated = widths[-1] > 2 * size
                total += _gaussian(outputs[sample], wanted[sample], shares[site], slopes[sample], correlated, limit)
            site = site + 1 if site + 1 < len(shares) else 0
        if with_gradient:
            _backward(len(block), widths, room, begin > 0)
    return total


@lean
def _adam(state: np.ndarray, step: int, rate: float, settings: np.ndarray) -> None:
    """Step number `step`, from 1. The settings are torch's: the two betas, epsilon and the weight decay."""
    weights, mean, square, gradient = state[WEIGHTS], state[FIRST_MOMENT], state[SECOND_MOMENT], state[GRADIENT]
    mean_gain, square_gain = np.float32(1 - settings[0]), np.float32(1 - settings[1])
    epsilon, decay = np.float32(settings[2]), np.float32(settings[3])
    stride = np.float32(rate / (1 - math.pow(settings[0], step)))
    unbiased = np.float32(1 / math.sqrt(1 - math.pow(settings[1], step)))
    for index in range(len(weights)):
        slope = gradient[index] + decay * weights[index]
        mean[index] += mean_gain * (slope - mean[index])
        square[index] += square_gain * (slope * slope - square[index])
        weights[index] -= stride * mean[index] / (math.sqrt(square[index]) * unbiased + epsilon)


@lean_entry
def descend(
    first: int,
    last: int,
    states: np.ndarray,
    inputs: np.ndarray,
    targets: np.ndarray,
    shares: np.ndarray,
    widths: np.ndarray,
    limit: float,
    rates: np.ndarray,
    taken: int,
    settings: np.ndarray,
    room: np.ndarray,
    losses: np.ndarray,
) -> None:
    """Takes a step at each of the rates, after `taken` earlier ones, for the runs from `first` up to `last`.

    Inputs and targets are (runs, batches, samples, ...), and `losses` (runs,) gets the sum of the batches' losses.
    With no rates, the batches are only scored.
    """
    for run in range(first, last):
        total, state, learns = 0.0, states[run], len(rates) > 0
        for batch in range(inputs.shape[1]):
            _unpack(state[WEIGHTS], widths, room)
            total += _loss(inputs[run, batch], targets[run, batch], shares[run], widths, limit, room, learns)
            if learns:
                _pack(state[GRADIENT], widths, room)
                _adam(state, taken + batch + 1, rates[batch], settings)
        losses[run] = total
