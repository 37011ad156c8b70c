"""The checked settings that a whole record and live use have in common, and whether the filter suits the problem."""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch.distributions import Distribution

from torchda.core.context import Context, in_sensor_noise, measured_variables, unknown_noise_levels
from torchda.core.filter import AnyFilter, Filter, TakesRealisations, WholeRecord
from torchda.errors import AssimilationWarning, InputError, described, require_choice, require_integer, require_number
from torchda.filters.ensemble import ShiftingFilter, require_fractions_allowed
from torchda.filters.expansion import ExpansionFilter
from torchda.filters.free import FreeRun
from torchda.filters.realisations import RealisationFilter
from torchda.filters.serial import RHF
from torchda.filters.smc import SMC
from torchda.filters.variational.filters import VariationalFilter
from torchda.infer.sampler.draws import Following, following
from torchda.models.bounds import warn_of_support
from torchda.models.distributions import stated_support
from torchda.models.model import Model, moving_variables
from torchda.models.sampling import warn_of_coarse_dtype
from torchda.observations.inputs import Input, doses_of, input_names
from torchda.observations.sensors import Sensor, SensorSet, withheld_among
from torchda.randomness import Stream, generator
from torchda.run.processes.filter import Distributed
from torchda.solve.integrator import Integrator, Plan
from torchda.solve.kernels.program import Apply, Untraceable
from torchda.solve.kernels.trace import trace
from torchda.solve.random_map import NOT_FOLLOWED


@dataclass(frozen=True, kw_only=True)
class Setup:
    model: Model
    sensors: Mapping[str, Sensor]  # Those that are not assimilated are moved to `withheld`.
    withheld: Mapping[str, Sensor] = field(default_factory=dict)
    inputs: Mapping[str, Input]
    filter: AnyFilter | SMC
    distributed: Distributed | None = None  # What runs the filter, if several processes share it.
    integrator: Integrator
    runs: int
    seed: int = 0
    gate: float | None = None
    device: torch.device
    dtype: torch.dtype
    realisations: int = 0  # The most in a row, if rows hold realisations.
    first_run: int = 0  # The number of this batch's first run, where a study is done in several,
    all_runs: int = 0  # and the runs in all of them.

    def __post_init__(self) -> None:
        expected = [(self.model, Model, "da.Model(...)"), (self.stepped_filter, Filter, "da.filters.EnKF()")]
        for value, kind, example in [*expected, (self.integrator, Integrator, 'da.Integrator("rk4", 0.01)')]:
            if not isinstance(value, kind):
                raise InputError(f"The {kind.__name__.lower()} must be an object such as {example}, not {value!r}.")
        if withheld := withheld_among(self.sensors):
            object.__setattr__(self, "withheld", withheld)
            object.__setattr__(self, "sensors", {name: own for name, own in self.sensors.items() if own.assimilate})
        if isinstance(self.filter, ShiftingFilter):
            object.__setattr__(self, "filter", self.filter.suiting(self.model))
        if self.realisations:
            object.__setattr__(self, "filter", _for_realisations(self.filter))
        object.__setattr__(self, "integrator", self.integrator.suiting(self.model))
        doses_of(self.model, self.inputs)
        require_integer("runs", self.runs, 1)
        object.__setattr__(self, "all_runs", self.all_runs or self.runs)
        require_integer("seed", self.seed, 0)
        warn_of_coarse_dtype(self.model, self.dtype)
        if self.gate is not None:
            require_number("gate", self.gate, 0, above=True)
            if self.realisations:
                raise InputError("A gate judges one trajectory, not many realisations. Leave it out.")
            if isinstance(self.stepped_filter, WholeRecord):
                raise InputError(f"{type(self.filter).__name__} sees the whole record at once, so it has no gate.")

    @cached_property
    def input_names(self) -> list[str]:
        return input_names(self.inputs)

    def context(self, start: float, steps: float, grouped: bool) -> Context:
        """`steps` is the number of integration steps planned."""
        doses = doses_of(self.model, self.inputs)
        return Context(
            plan=Plan(self.model, self.integrator, start, self.input_names, self.device, steps, doses=doses),
            sensors=SensorSet(self.model, self.sensors, start, self.input_names),
            rng=generator(self.seed, Stream.FILTER, self.first_run, self.device),
            seed=self.seed,
            ids=range(self.first_run, self.first_run + self.runs),
            dtype=self.dtype,
            realisations=self.realisations,
            grouped=grouped,
            gate=self.gate,
        )

    @property
    def passes(self) -> int:
        filter = self.stepped_filter
        return filter.passes if isinstance(filter, WholeRecord) else 1

    @property
    def stepped_filter(self) -> AnyFilter:
        """What goes through the rows."""
        return following(self.filter) if isinstance(self.filter, SMC) else self.distributed or self.filter


def _for_realisations(filter: AnyFilter | SMC) -> AnyFilter:
    if not isinstance(filter, TakesRealisations):
        name = type(filter).__name__
        raise InputError(f"{name} follows one trajectory, and these are many realisations. Use gpc_particle.")
    return filter.for_realisations()


def device_named(device: torch.device | str | None, model: Model | None = None) -> torch.device:
    """`auto` is a CUDA GPU if there is one. None is where the model's priors are."""
    if device is None:
        device = model.priors_device if isinstance(model, Model) else "cpu"
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, index = str(device).partition(":")
    require_choice("device", kind if not index or index.isdigit() else device, _device_kinds())
    if kind in ("auto", "cpu"):
        return torch.device("cpu")
    if int(index or 0) >= (count := torch.get_device_module(kind).device_count()):
        found = f"only {count} {kind.upper()} GPU(s)" if count else f"no {kind.upper()} GPU"
        raise InputError(f"device={device} was asked for, but torch {torch.__version__} finds {found}. Use device=cpu.")
    # In older versions of torch, the deterministic algorithms ask for this, and read it once.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    try:
        place = torch.device(kind, int(index)) if index else torch.device(kind)
        return torch.zeros(1, dtype=torch.float64, device=place).device
    except (AssertionError, RuntimeError, TypeError) as error:
        raise InputError(
            f"torch {torch.__version__} cannot compute in float64 on {device}. Use device=cpu, or install a build of "
            f"torch that fits the GPU and its driver. The cause: {described(error)}"
        ) from error


def _device_kinds() -> list[str]:
    """From torch 2.6 on, they include any other accelerator that it was built for."""
    kinds = ["auto", "cpu", "cuda"]
    other = torch.accelerator.current_accelerator() if hasattr(torch, "accelerator") else None
    return kinds if other is None or other.type in kinds else [*kinds, other.type]


def dtype_named(dtype: torch.dtype | str) -> torch.dtype:
    name = str(dtype).removeprefix("torch.")
    require_choice("dtype", name, ["float64", "float32"])
    return getattr(torch, name)


NONLINEAR_FILTERS = "Use particle or nn_transport"


def require_suitable(filter: AnyFilter, context: Context) -> None:
    if context.model.draws:
        _require_follows_draws(filter, context)
    if context.grouped:
        _require_constant_shared_parameters(context.model)
    if (delays := context.plan.estimated_delays) and not (filter.learns_delays or isinstance(filter, WholeRecord)):
        raise InputError(
            f"{type(filter).__name__} cannot estimate '{delays[0]}', the delay of a dose: its updates could make the "
            f"dose arrive twice or never. Use smc, particle or an ensemble filter such as etkf, or give '{delays[0]}' "
            "a number."
        )
    if not filter.uses_noise_law or isinstance(filter, RHF):  # That one has the law, but moves variables by regression.
        _require_known_parents(type(filter).__name__, context.model)
        _require_known_noise(type(filter).__name__, context)
    if not isinstance(filter, Following | FreeRun):
        _warn_of_correlations(context.model)
    filter.check(context)  # After those, because the filter that it advises would meet them too.
    _warn_of_angles(context)


def _require_follows_draws(filter: AnyFilter, context: Context) -> None:
    filter = filter.filter if isinstance(filter, Distributed) else filter
    if isinstance(filter, ExpansionFilter | RealisationFilter | VariationalFilter):
        raise InputError(f"{type(filter).__name__} forecasts without drawing, so it {NOT_FOLLOWED}")
    if isinstance(filter, ShiftingFilter):
        require_fractions_allowed(type(filter).__name__, context.plan)


def _require_constant_shared_parameters(model: Model) -> None:
    for parameter in moving_variables(model):
        if parameter.place.start in model.shared:
            raise InputError(
                f"'{parameter.name}' has process noise, so groups with times of their own cannot share it. Add it to "
                "per_group."
            )


def _require_known_parents(name: str, model: Model) -> None:
    """A population's spread is no more correlated with the predictions than a noise level is."""
    if unknown := [own.name for own in model.estimated if own.name in model.parents]:
        raise InputError(
            f"{name} is a linear filter and cannot learn '{unknown[0]}', on which another prior depends. Use smc or "
            f"particle, or give '{unknown[0]}' a number."
        )


def _warn_of_correlations(model: Model) -> None:
    for variable in (*model.states, *model.estimated):
        if isinstance(variable.prior, Distribution) and stated_support(variable.prior).correlations:
            warn_of_support(variable.prior, "Use smc.")


def _require_known_noise(name: str, context: Context) -> None:
    """A linear update moves only what is correlated with the predictions, and a noise level is not."""
    if levels := unknown_noise_levels(context):
        raise InputError(
            f"{name} is a linear filter and cannot learn '{levels[0]}', which only sets the size of a noise: it would "
            f"hand back the prior. Use smc, particle or nn_transport, or give '{levels[0]}' a number."
        )
    only_in_noise = in_sensor_noise(context) and in_sensor_noise(context) - measured_variables(context)
    if unseen := [state.name for state in context.model.states if state.name in only_in_noise]:
        warnings.warn(
            f"A sensor's noise depends on '{unseen[0]}'. {name} takes its average size, and learns nothing of "
            f"'{unseen[0]}' from how widely the measurements scatter. {NONLINEAR_FILTERS} for that.",
            AssimilationWarning,
            stacklevel=5,
        )


def _warn_of_angles(context: Context) -> None:
    for name, function in context.sensors.functions.items():
        if context.sensors.sensors[name].law.period is not None:
            continue
        with suppress(Untraceable):
            outputs = [stage.node for stage in trace(function, detached=True).stages if stage.output]
            if any(isinstance(node, Apply) and node.operation in ("remainder", "atan2") for node in outputs):
                warnings.warn(
                    f"Sensor '{name}' wraps around, but its noise does not, so 359° and 1° count as far apart. If its "
                    "values come near the jump, give it da.noise.Wrapped(std, period).",
                    AssimilationWarning,
                    stacklevel=4,
                )
