"""A result's log evidence, and how far it can be trusted."""

from dataclasses import dataclass
from typing import Any

from torchda import filters
from torchda.filters.kalman import GaussianFilter

GAUSSIAN, PARTICLES, INEXACT = "Gaussian approximation", "particles", "approximate sampler"
CAVEATS = {
    GAUSSIAN: "A Gaussian filter's evidence is exact only for a linear model with normal priors and noise.",
    PARTICLES: "A particle filter's log evidence is too low on average. Several runs on one table give its error.",
    INEXACT: "An approximate sampler's Monte Carlo error leaves out the error of its likelihood.",
}
GATED = "A gated evidence leaves out the rejected values, so it is not ranked."


@dataclass(frozen=True)
class Evidence:
    value: float  # The mean of its logarithm over the runs.
    source: str
    sampler_error: float | None
    stderr: float | None  # Over the runs.
    gated: bool

    @property
    def error(self) -> float | None:
        """The Monte Carlo error, if all runs saw the same data."""
        return self.stderr if self.sampler_error is None else self.sampler_error


def evidence_in(summary: dict[str, Any]) -> Evidence | None:
    figures, sampler = summary["diagnostics"].get("log_evidence"), summary.get("sampler") or {}
    if figures is None or figures["mean"] is None:
        return None
    source, error = _source(str(summary["filter"]), sampler), sampler.get("log_evidence_error")
    return Evidence(
        value=float(figures["mean"]),
        source=source,
        sampler_error=None if error is None else float(error),
        stderr=None if figures.get("stderr") is None or source == GAUSSIAN else float(figures["stderr"]),
        gated=bool(summary.get("rejected", {}).get("count")),
    )


def _source(name: str, sampler: dict[str, Any]) -> str:
    if sampler:
        return "sampler" if sampler["exact"] else INEXACT
    kind = getattr(filters, name, None)
    if isinstance(kind, type) and issubclass(kind, GaussianFilter):
        return GAUSSIAN
    return PARTICLES if kind is filters.ParticleFilter else "the filter"
