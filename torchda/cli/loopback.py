"""Where the processes of one machine meet."""

import os
import socket
import sys
from datetime import timedelta

import psutil
import torch.distributed as dist

from torchda.cli.launch import LOOPBACK
from torchda.run.processes.team import LEADER

MEETING = timedelta(minutes=30)  # For all processes to start.


def on_the_loopback(rank: int, size: int) -> dist.Store | None:
    """Keeps the sockets of a run on one node from the network. Gives the store at which the processes meet."""
    for name, addresses in psutil.net_if_addrs().items():
        if any(address.address == LOOPBACK for address in addresses):
            os.environ.update(GLOO_SOCKET_IFNAME=name, NCCL_SOCKET_IFNAME=name)
    if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        if rank == LEADER:
            advice = f"To keep a run from the network, start it as torchda --processes {size}."
            print(f"warning: torchrun itself listens on every interface. {advice}", file=sys.stderr)
        return None
    # Whatever its address, a TCPStore listens on every interface unless it is handed a socket.
    port = int(os.environ["MASTER_PORT"])
    listening = socket.create_server((LOOPBACK, port)).detach() if rank == LEADER else None
    return dist.TCPStore(LOOPBACK, port, size, rank == LEADER, MEETING, master_listen_fd=listening)
