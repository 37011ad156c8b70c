"""Lightning's strategy for a training on the devices of one machine. Importing it takes seconds."""

import torch.distributed as dist
from lightning.fabric.strategies import DDPStrategy

from torchda.cli.loopback import on_the_loopback


class LoopbackDDP(DDPStrategy):
    """Lightning itself would listen on every interface."""

    def setup_environment(self) -> None:
        rank, size = self.local_rank, self.num_processes
        backend = dist.Backend.default_device_backend_map[self.root_device.type]
        dist.init_process_group(backend, store=on_the_loopback(rank, size), rank=rank, world_size=size)
        super().setup_environment()
