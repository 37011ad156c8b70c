"""Live steps never wait for the compiler. They run in torch until another process has compiled their kernels."""

import math
from dataclasses import replace

import torch

from torchda.core.scan import Backend
from torchda.filters.compiled.backend import CompiledCycle
from torchda.observations.clock import Clock
from torchda.randomness import fork
from torchda.run.cycle import Cycle
from torchda.run.setup import Setup
from torchda.solve.kernels.background import compile_later, is_compiling
from torchda.solve.kernels.cache import NotCompiled, Order, compiling


class Kernels:
    """Knows which kernel a live filter still lacks."""

    def __init__(self) -> None:
        self._awaited: Order | None = None

    def cycle(self, setup: Setup, clock: Clock, origin: float, group: str | None = None) -> Cycle:
        """A new one, with the kernels that are there."""
        try:
            with compiling(setup.integrator.fused is True):
                cycle = Cycle(setup, clock, origin, group=group)
        except NotCompiled as missing:
            self._await(missing.order)
            cycle = Cycle(replace(setup, integrator=replace(setup.integrator, fused=False)), clock, origin, group=group)
            cycle.setup = setup
        else:
            with torch.no_grad():
                self.backend(cycle)  # So that the first step need not load it.
        return cycle

    def renew(self, cycle: Cycle) -> None:
        """Has the cycle make all its machinery anew, from its functions and the cache as they are now."""
        integrator, plan = cycle.setup.integrator, cycle.context.plan
        context = cycle.context.afresh(plan=replace(plan, integrator=integrator))
        try:
            with compiling(integrator.fused is True):
                cycle.filter.start(context.for_row(context.interval, fork(context.rng)))  # That makes its forecasters.
        except NotCompiled as missing:
            self._await(missing.order)
            context = cycle.context.afresh(plan=replace(plan, integrator=replace(integrator, fused=False)))
        cycle.context = context

    def arrived(self) -> bool:
        """Whether the awaited one has been compiled since the last call."""
        if self._awaited is None or is_compiling(self._awaited):
            return False
        self._awaited = None
        return True

    def backend(self, cycle: Cycle) -> Backend:
        backend = cycle.backend(math.inf)
        if isinstance(backend, CompiledCycle) and backend.missing is not None:
            self._await(backend.missing)
            backend.missing = None
        return backend

    def _await(self, order: Order | None) -> None:
        if order is not None and compile_later(order):
            self._awaited = order
