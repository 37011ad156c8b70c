"""The back end that sums a program up in a few bytes, to tell whether a function still computes what it did."""

import hashlib
from collections.abc import Sequence

import numpy as np

from torchda.solve.kernels.program import Program, Stage
from torchda.solve.kernels.walk import walk


def _hashed(*parts: bytes) -> bytes:
    return hashlib.blake2b(b"|".join(parts), digest_size=16).digest()


class _Hashes:
    total = b""

    def load(self, rows: np.ndarray) -> bytes:
        return _hashed(b"load", rows.tobytes())

    def constant(self, numbers: np.ndarray) -> bytes:
        return _hashed(b"constant", numbers.tobytes())

    def time(self) -> bytes:
        return b"time"

    def input(self, index: int) -> bytes:
        return b"input %d" % index

    def gather(self, source: bytes, elements: np.ndarray) -> bytes:
        return _hashed(b"gather", source, elements.tobytes())

    def apply(self, operation: str, arguments: Sequence[bytes]) -> bytes:
        return _hashed(operation.encode(), *arguments)

    def store(self, stage: Stage, value: bytes) -> None:
        self.total = _hashed(self.total, value, stage.rows.tobytes(), bytes([stage.output, stage.adds]))


def digest(program: Program) -> bytes:
    hashes = _Hashes()
    walk(program, hashes)
    return hashes.total
