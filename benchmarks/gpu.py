"""A GPU against this machine's CPU, on the same studies: python benchmarks/gpu.py."""

import argparse
from functools import partial

import torch
from common import Job, alternating, header, row, score

from torchda.assimilation.setup import device_named
from torchda.errors import InputError

STUDIES = (
    "model=lorenz63 filter=nn_transport runs=100",
    "model=lorenz63 filter=particle filter.members=100000 runs=10",
    "model=lorenz96 filter=letkf model.size=1000 observations.count=20 runs=10 burn_in=0",
    "experiment=pce_lorenz63 filter=gn_pctu runs=200",
    "experiment=taylor_lorenz96 filter=hopuf runs=500",
)
QUICK = "runs=2 observations.count=1 observations.interval=0.05 burn_in=0 integrator.fused=false training.steps=5"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--dtype", default="float64", help="float32 is far faster on most consumer GPUs")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, which only show that everything runs")
    arguments = parser.parse_args()
    try:
        device = device_named(arguments.device)
    except InputError as error:
        parser.error(str(error))
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU again"
    header(
        "study",
        f"{torch.get_num_threads()} CPU threads, s",
        f"{name}, s",
        "times faster",
        "rmse_analysis",
        "on the GPU",
    )
    for study in STUDIES:
        job = Job(f"{study} dtype={arguments.dtype} {QUICK if arguments.quick else ''}")
        actions = [partial(job.run, device=place) for place in ("cpu", device)]
        # This pass also compiles the kernel and warms the GPU up. A result is on the host, so the times are whole.
        scores = [score(action().summary(), "rmse_analysis", 3) for action in actions]
        host, other = alternating(actions, 1)
        row(f"`{study}`", f"{host:.1f}", f"{other:.1f}", f"{host / other:.1f}", *scores)


if __name__ == "__main__":
    main()
