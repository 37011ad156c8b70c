"""All that training leaves, and its file."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torchda.filters.learned.familiarity import Familiar
from torchda.filters.learned.network import UpdateNetwork
from torchda.filters.learned.problem import Problem
from torchda.filters.learned.sites import Sites
from torchda.migrations import FORMAT
from torchda.storage import Archive, PathLike, prefixed, section

WEIGHTS = Archive("file of weights", FORMAT, "Restore a copy, or train the filter again.")
# Both lie beyond what chance does to the validation of a filter that is as good as the linear one.
LEAST_COVERAGE, WORSE = 0.8, 1.1


@dataclass(frozen=True, eq=False)
class Weights:
    """While the network is being trained, nothing is `familiar` yet and the `report` is empty."""

    network: UpdateNetwork
    problem: Problem
    familiar: Familiar | None
    report: Mapping[str, Any]

    @cached_property
    def doubt(self) -> str | None:
        """What the validation has to say against them, if anything."""
        if not self.report:
            return None
        learned, linear = self.report["learned"], self.report["linear"]
        if learned["coverage_90"] < LEAST_COVERAGE:
            fault = f"its 90% intervals cover only {learned['coverage_90']:.0%}"
        elif not learned["relative_error"] <= WORSE * linear["relative_error"]:
            fault = (
                f"its error is {learned['relative_error'] / linear['relative_error']:.2f} times that of a linear filter"
            )
        else:
            return None
        way_out = f"Train it for longer, or use {linear['filter']}."
        return f"The filter is poorly trained. On simulated records {fault}. {way_out}"

    def digest(self) -> str:
        stored = (weight.detach().cpu().numpy().tobytes() for weight in self.network.parameters())
        return hashlib.sha256(b"".join(stored)).hexdigest()[:16]

    def save(self, path: PathLike, members: int) -> None:
        assert self.familiar is not None
        network, (header, tensors) = self.network, self.problem.stored()
        header |= {"members": members, "width": network.width, "blocks": len(network.blocks), "report": self.report}
        tensors |= prefixed("network", network.state_dict()) | prefixed("familiar", vars(self.familiar))
        WEIGHTS.write(path, header, tensors)

    @classmethod
    def load(cls, path: PathLike) -> tuple["Weights", int]:
        """Also gives the number of members that was saved with them."""
        header, tensors = WEIGHTS.read(path)
        with WEIGHTS.reading(path):
            stored = section("network", tensors)
            sites = Sites(**section("sites", stored))
            network = UpdateNetwork(sites, stored["climate"], header["width"], header["blocks"])
            network.load_state_dict(stored)
            problem, familiar = Problem.restored(header, tensors), Familiar(**section("familiar", tensors))
            return cls(network.requires_grad_(False), problem, familiar, header["report"]), header["members"]
