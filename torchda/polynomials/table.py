"""Constant arrays that are worked out once with NumPy, and used on any device."""

import numpy as np
import torch
from torch import Tensor


class Table:
    def __init__(self, array: np.ndarray) -> None:
        self.array = np.ascontiguousarray(array)
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def __len__(self) -> int:
        return len(self.array)

    def like(self, tensor: Tensor) -> Tensor:
        """The array on the tensor's device: indices as long integers, and numbers in its dtype."""
        key = tensor.device, tensor.dtype if self.array.dtype.kind == "f" else torch.long
        if key not in self._copies:
            # A copy made in inference mode could not take part in a later gradient.
            with torch.inference_mode(False):
                self._copies[key] = torch.tensor(self.array, device=key[0], dtype=key[1])
        return self._copies[key]
