"""Keeps what a live filter has made from its functions up to date, with them and with the cache of kernels."""

import math
from contextlib import suppress
from dataclasses import replace

import torch

from torchda.core.scan import Backend
from torchda.filters.compiled.backend import CompiledCycle
from torchda.models.functions import MemberFunction
from torchda.noise import LogNormal
from torchda.observations.clock import Clock
from torchda.run.cycle import Cycle
from torchda.run.setup import Setup
from torchda.solve.kernels.background import compile_later, is_compiling
from torchda.solve.kernels.cache import NotCompiled, Order, compiling
from torchda.solve.kernels.program import Untraceable, digest
from torchda.solve.kernels.trace import trace_anew


class Changes:
    """Knows what each of the user's functions computed when it was last asked."""

    def __init__(self, cycle: Cycle) -> None:
        self.functions, self.sensors, self._untraced = cycle.functions, cycle.context.sensors, set[str]()
        self._known = self._summaries()

    def found(self) -> set[str]:
        """The names of those that have changed since. Each is examined anew, and may be refused."""
        now = self._summaries()
        changed = {name for name in now if now[name] != self._known[name]}
        self._known |= dict.fromkeys(changed)  # After a refusal they count as changed, whatever they are then.
        for name in changed & self.functions.keys():
            self.functions[name].examine()
            self._untraced.discard(name)
            now[name] = self._summary(name, self.functions[name])
        self._known = now
        return changed

    def _summaries(self) -> dict[str, object]:
        # Plain Gaussian levels are copied when the sensors are set up. A log-normal one may be the user's own tensor.
        levels = [law.std.tolist() for _, law in self.sensors.laws if isinstance(law, LogNormal) and not law.varying]
        return {name: self._summary(name, function) for name, function in self.functions.items()} | {"levels": levels}

    def _summary(self, name: str, function: MemberFunction) -> object:
        """One call shows all of a steady function, and a trace all of another. Without one, torch calls it anew."""
        try:
            record = function.watched(*function.trial_drive()).record
        except Exception:
            return None  # Examining it will say why.
        if not (function.steady or name in self._untraced):
            with suppress(Untraceable):
                return record, digest(trace_anew(function, detached=True))
            self._untraced.add(name)
        return record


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
        """Has the cycle make its forecasters anew, from its functions and the cache as they are now."""
        integrator = cycle.setup.integrator
        context = cycle.context.to_rebuild(integrator)
        try:
            with compiling(integrator.fused is True):
                cycle.filter.forecaster(context)
        except NotCompiled as missing:
            self._await(missing.order)
            context = cycle.context.to_rebuild(replace(integrator, fused=False))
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
