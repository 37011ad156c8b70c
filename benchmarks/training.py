"""The time of one neural update on Lorenz-63 with 1024 members, against the printed recipe in plain Lightning."""

import logging
import warnings
from itertools import pairwise

import torch
from common import Job, header, in_new_process, row, seconds, summary_of
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

UPDATES = 10


class Printed(LightningModule):
    def __init__(self) -> None:
        super().__init__()
        hidden = [part for shape in pairwise([3, 64, 64, 32, 16]) for part in (nn.Linear(*shape), nn.ReLU())]
        self.network = nn.Sequential(*hidden, nn.Linear(16, 6))

    def training_step(self, batch: list[torch.Tensor], index: int) -> torch.Tensor:
        return nn.functional.mse_loss(self.network(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-4)


def printed() -> float:
    """100 epochs in batches of 32, with Lightning's logger, checkpoints and progress bar turned off."""
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    members = Job("model=lorenz63").model.sample(1024, torch.Generator().manual_seed(0)).float()
    loader = DataLoader(TensorDataset(members[:, :3] + 2**0.5 * torch.randn(1024, 3), members), 32, shuffle=True)
    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = Trainer(accelerator="cpu", max_epochs=100, logger=False, **quiet)
    return seconds(lambda: trainer.fit(Printed(), loader))


def update(name: str, runs: int) -> tuple[float, float]:
    summary, peak = in_new_process(summary_of, f"model=lorenz63 filter={name} runs={runs}")
    return summary["seconds"]["update"] / (UPDATES * runs), peak


def main() -> None:
    cases = [(name, runs) for runs in (1, 100) for name in ("nn_enkf", "nn_transport")]
    rounds = [{"printed": in_new_process(printed)} | {case: update(*case) for case in cases} for _ in range(2)]
    best = {case: min(found[case] for found in rounds) for case in rounds[0]}
    slow = best["printed"][0]
    header("update", "runs", "ms per run", "times faster", "time over that of nn_enkf", "peak memory, GB")
    row("the printed recipe", 1, f"{1e3 * slow:.0f}", 1, "", f"{best['printed'][1]:.1f}")
    for name, runs in cases:
        time, peak = best[name, runs]
        relative = time / best["nn_enkf", runs][0]
        row(name, runs, f"{1e3 * time:.0f}", f"{slow / time:.0f}", f"{relative:.1f}", f"{peak:.1f}")


if __name__ == "__main__":
    main()
