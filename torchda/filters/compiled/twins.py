"""Which filters and problems have a compiled cycle, and how it is set up for each."""

from dataclasses import replace

import numpy as np
import torch

from torchda.core.context import Context
from torchda.core.filter import AnyFilter
from torchda.filters.compiled.formulas import (
    NO_FORMULA,
    formula_of,
    mover_of,
    process_levels,
    readings,
    require_normal_noise,
    sensors_of,
)
from torchda.filters.compiled.kernel import NO_METHOD, CycleKernel, Drawing
from torchda.filters.enkf import ETKF, LETKF, DEnKF, EnKF
from torchda.filters.ensemble import EnsembleFilter, LinearFilter
from torchda.filters.kalman import EKF, UKF, GaussianFilter, SigmaPoints
from torchda.filters.localisation import neighbourhoods
from torchda.filters.particle import COLLAPSED, ParticleFilter
from torchda.models.functions import MemberFunction
from torchda.models.model import moving_variables
from torchda.models.truncation import needed_clearance
from torchda.solve.diffusion import Diffusion
from torchda.solve.flows import SampledFlow, TaylorFlow
from torchda.solve.kernels.equations import tangent
from torchda.solve.kernels.sources.cycle.layout import (
    HALF_GAIN,
    PERTURBED,
    TRANSFORM,
    Dynamics,
    Formula,
    Method,
    Mover,
    Problem,
    Variables,
)
from torchda.solve.solver import NoKernel

ANALYSES = {EnKF: PERTURBED, DEnKF: HALF_GAIN, ETKF: TRANSFORM, LETKF: TRANSFORM}
TEXTS = dict.fromkeys(ANALYSES, "shifting") | {EKF: "ekf", UKF: "ukf", ParticleFilter: "particle"}
# Beyond these, a row is more work than overhead, and torch's matrix routines win.
MOST_VARIABLES, MOST_COLUMNS, MOST_WORK = 64, 64, 2e6
MOST_LOCAL_RANK = 16  # The kernel finds each site's eigenvalues, which is the quicker way for tiny matrices alone.
TANGENT_WORK = 12  # Against members. All terms of a tangent are one point, which leaves the interpreter's lanes idle.


def twin_of(filter: AnyFilter, context: Context) -> CycleKernel:
    """Of a filter among the `TEXTS`. Raises `NoKernel` or `Untraceable`."""
    _require_small_and_plain(context)
    terms = filter.members if isinstance(filter, EnsembleFilter) else 1 + context.model.size
    runs = context.runs if context.reports else 1  # Without a record, torch gains less from a batch.
    _require_little_work(context, runs * terms * (TANGENT_WORK if isinstance(filter, EKF) else 1))
    if isinstance(filter, LinearFilter):
        return _of_linear_filter(filter, context)
    if isinstance(filter, ParticleFilter):
        return _of_particle_filter(filter, context)
    assert isinstance(filter, GaussianFilter)
    return _of_gaussian_filter(filter, context)


def _require_small_and_plain(context: Context) -> None:
    model, sensors = context.model, context.sensors
    if sensors.moving:
        raise NoKernel("a sensor moves")
    levels = [
        model.process_noise,
        model.lower,
        model.upper,
        *(value for _, law in sensors.laws for value in vars(law).values()),
    ]
    refusals = {
        "it computes in float32": context.dtype != torch.float64,
        "a station is set aside": sensors.unusable is not None,
        "the model is a simulator": model.simulator is not None,
        "the model is a random map": model.draws,
        "its process noise is correlated": bool(model.correlated),
        f"the model has over {MOST_VARIABLES} variables": model.size > MOST_VARIABLES,
        f"the sensors have over {MOST_COLUMNS} columns": len(sensors.columns) > MOST_COLUMNS,
        "some parameters are shares of a whole": bool(model.bounds.simplices),
        "a counter goes back to zero between rows": any(period is not None for period in model.counters.values()),
        "a dose has a delay or an unknown scale": any(own.delayed or own.reads for own in context.plan.doses.values()),
        "its states are set, or go to a steady state": context.plan.restarts,
        "it needs gradients": torch.is_grad_enabled() and any(getattr(own, "requires_grad", False) for own in levels),
    }
    if reason := context.plan.no_kernel() or next((reason for reason, holds in refusals.items() if holds), None):
        raise NoKernel(reason)
    require_normal_noise(context)


def _require_little_work(context: Context, terms: int) -> None:
    """For so many members, or rows of coefficients."""
    size = context.model.size
    if terms * size * (size + len(context.sensors.columns)) > MOST_WORK:
        raise NoKernel("a row is so much work that torch's matrix routines are faster")


def _of_members(filter: EnsembleFilter, context: Context, drawing: Drawing, method: Method) -> CycleKernel:
    """For an ensemble. `drawing` has the update's draws, and gets those of the process noise here."""
    propagator = filter.propagator(context)
    model, varying, members = context.model, propagator.noise.varying, drawing.members
    if model.noisy and propagator.integrator.adaptive:
        raise NoKernel("members with process noise take adaptive steps")
    if model.continuous and varying and varying.reads & {own.name for own in moving_variables(model)}:
        raise NoKernel("the process noise depends on the state")
    sensors = formula_of(readings(context, with_levels=True))
    problem = _problem(context, mover_of(propagator.solvers, members), varying, sensors, method)
    drawing = replace(drawing, kicks=model.free * model.noisy, halves=model.continuous)
    return CycleKernel(("ensemble", TEXTS[type(filter)]), problem, drawing, members, members)


def _of_linear_filter(filter: LinearFilter, context: Context) -> CycleKernel:
    if filter.widening_part:
        raise NoKernel("it has adaptive inflation or relaxation")
    if isinstance(filter, LETKF) and filter.hybrid:
        raise NoKernel("its covariance is a hybrid")
    if isinstance(filter, LETKF) and not context.reports:
        raise NoKernel("its likelihood is localised")
    sensors, method = context.sensors, NO_METHOD._replace(analysis=ANALYSES[type(filter)], evidence=not context.reports)
    method = method._replace(inflation=filter.fixed_inflation, rotate=bool(filter.rotate))
    drawing = Drawing(filter.members, turns=min(context.model.free, filter.members - 1) * filter.rotate)
    if isinstance(filter, EnKF):
        places = sensors.places.values() if sensors.arguments.functions else (place for place, _ in sensors.laws)
        widths = [place.stop - place.start for place in places]
        drawing = replace(drawing, noise=widths, table_noise=sum(widths))
    if isinstance(filter, ETKF | LETKF):
        from numba.extending import get_cython_function_address

        method = method._replace(dsyev=get_cython_function_address("scipy.linalg.cython_lapack", "dsyev"))
    if isinstance(filter, LETKF) and (near := context.once(neighbourhoods, filter.radius, None)):
        if min(filter.members, near.columns.shape[1]) > MOST_LOCAL_RANK:
            raise NoKernel("its local analyses are so large that torch's matrix products are faster")
        tables = near.located, near.unlocated, near.columns, near.taper
        located, unlocated, columns, taper = (np.array(table.numpy(), order="C") for table in tables)
        method = method._replace(located=located, unlocated=unlocated, neighbours=columns, taper=taper)
    return replace(_of_members(filter, context, drawing, method), diagnostics=("log_evidence",) * method.evidence)


def _of_particle_filter(filter: ParticleFilter, context: Context) -> CycleKernel:
    method = NO_METHOD._replace(
        resample_below=float(filter.resample_below * filter.members), collapsed=COLLAPSED * context.reports
    )
    drawing = Drawing(filter.members, resamples=True, jitter=filter.jitter_width(context))
    kernel = _of_members(filter, context, drawing, method)
    return replace(kernel, diagnostics=("log_evidence", "effective_size"), prelude=filter.resampled)


def _of_gaussian_filter(filter: GaussianFilter, context: Context) -> CycleKernel:
    model, flow, method = context.model, filter.flow(context), NO_METHOD._replace(inflation=float(filter.inflation))
    if isinstance(filter, EKF) and isinstance(flow, SampledFlow):
        raise NoKernel("it takes differences")
    if filter.smooth:
        raise NoKernel("it smooths")
    if context.sensors.arguments.functions or model.varying_noise:
        raise NoKernel("a noise level is a parameter or a function")
    if model.noisy and context.plan.jumps:
        raise NoKernel("process noise meets doses or counters")
    if model.noisy and isinstance(diffusion := filter.diffusion(context), Diffusion):
        method = method._replace(diffusion=mover_of(diffusion.tangent, 1))
    elif model.noisy and not isinstance(diffusion, Diffusion):
        method = method._replace(diffusion=mover_of(diffusion.propagator.solvers, 1 + 2 * model.size))
    points, sensors = 1, NO_FORMULA
    if isinstance(flow, SampledFlow) and isinstance(nodes := flow.nodes, SigmaPoints):
        method, points = method._replace(reach=nodes.reach, central=nodes.central), 4 + 2 * model.size  # With padding.
    if not context.sensors.linear:
        equations = readings(context, with_levels=False)
        sensors = formula_of(tangent(equations, model.size) if isinstance(filter, EKF) else equations)
    assert isinstance(flow, TaylorFlow | SampledFlow)
    solvers = flow.solver.solvers if isinstance(flow, TaylorFlow) else flow.propagator.solvers
    problem = _problem(context, mover_of(solvers, points), None, sensors, method)
    return CycleKernel(("gaussian", TEXTS[type(filter)]), problem, Drawing(), 1 + model.size, points, ("log_evidence",))


def _problem(
    context: Context, mover: Mover, varying: MemberFunction | None, sensors: Formula, method: Method
) -> Problem:
    model, plan, scaled = context.model, context.plan, context.model.scale.bounds
    logarithmic, kept = np.zeros(model.size, bool), np.ones(model.state_size)
    logarithmic[model.logarithmic] = True
    for name in model.counters:
        kept[model.variables[name].place] = 0
    doses = np.zeros((len(plan.inputs), model.state_size))
    for index, dose in plan.doses.items():
        doses[index, list(dose.places)] = dose.scale
    variables = Variables(
        states=model.state_size,
        logarithmic=logarithmic,
        bounds=torch.stack([model.lower, model.upper]).detach().numpy(),
        scaled_bounds=torch.stack([scaled.lower, scaled.upper]).detach().numpy(),
        clearance=needed_clearance(scaled).detach().numpy(),
        free=model.free,
    )
    dynamics = Dynamics(mover, model.continuous, plan.jumps, kept, doses, model.noisy, process_levels(context, varying))
    return Problem(variables, dynamics, sensors_of(context, sensors), method)
