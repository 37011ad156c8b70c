"""The layout of the arrays in which `perceptron` works, for the kernel and for its caller."""

# A tile of four strips is eight AVX2 registers: as many sums as keep two multipliers busy, with room for the factors.
TILE, STRIP = 4, 16

ROOM_PARTS, STATE_ROWS = 5, 4
VALUES, SLOPES, MATRICES, TRANSPOSES, GRADIENTS = range(ROOM_PARTS)
WEIGHTS, FIRST_MOMENT, SECOND_MOMENT, GRADIENT = range(STATE_ROWS)
BLOCK = 64  # Samples at once: a layer's input, output and weights then fit in the first cache.
