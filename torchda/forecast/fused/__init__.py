"""The fused CPU forecast: a model's right-hand side, traced and compiled together with the time stepping."""

from torchda.forecast.fused.kernel import choose_kernel

__all__ = ["choose_kernel"]
