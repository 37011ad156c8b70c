"""The memory check that runs before anything large is allocated."""

import psutil
import torch

from torchda.errors import InputError


def require_memory(size: float, what: str, advice: str, device: torch.device | None = None) -> None:
    """Refuses work that needs more bytes than the device has in all."""
    if device is not None and device.type == "cuda":
        total = torch.cuda.get_device_properties(device).total_memory
    else:
        total = psutil.virtual_memory().total
    if size > total:
        raise InputError(f"{what} would need about {size / 1e9:,.0f} GB, and there are {total / 1e9:.0f} GB. {advice}")
