"""Between live steps a program may change what its functions have captured, such as a setting or a list of doses."""

from contextlib import suppress

from torchda.models.functions import MemberFunction
from torchda.noise import LogNormal
from torchda.run.cycle import Cycle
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
