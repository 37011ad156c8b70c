"""The arrays that the compiled cycle reads and writes, for the kernel and for its caller."""

from typing import NamedTuple

from numpy import ndarray

# How a `Mover` steps: by a map's formula, by a model's own RK4 kernel, or by the kernel that interprets bytecode.
BY_FORMULA, BY_OWN_KERNEL, BY_INTERPRETER = range(3)
PERTURBED, HALF_GAIN, TRANSFORM = range(3)  # The analysis of a linear filter.
FORECAST, ANALYSIS = range(2)
MEAN, STD = range(2)
INNOVATION, CENTRE, SPREAD = range(3)
LOG_EVIDENCE, EFFECTIVE_SIZE = range(2)
DURING, AFTER = range(2)  # A row's interval.
FIRST_FREE = 8  # The room's first number counts those in use. Starting here keeps matrices on cache lines.


class Formula(NamedTuple):
    """The fields of a `Bytecode`."""

    code: ndarray
    marks: ndarray
    results: ndarray
    numbers: ndarray
    rows: int


class Mover(NamedTuple):
    """What takes points through an interval."""

    kind: int
    states: int
    formula: Formula
    address: int  # Of the kernel.
    method: int  # The interpreter's arguments, as `Interpreted.run` gives them.
    settings: ndarray
    groups: ndarray
    traits: ndarray
    indices: ndarray  # The tables and the workspace of a model's own kernel, as `RK4Kernel` has them.
    numbers: ndarray
    marks: ndarray
    work_rows: int
    block: int


class Variables(NamedTuple):
    states: int
    logarithmic: ndarray
    bounds: ndarray  # (2, variables)
    scaled_bounds: ndarray  # The same on the update scale.
    clearance: ndarray  # The standard deviations that an analysis must keep from them, or else be truncated.
    free: int  # The later ones are held at their values.


class Dynamics(NamedTuple):
    mover: Mover
    continuous: bool
    jumps: bool
    kept: ndarray  # (states,): zero for a counter
    doses: ndarray  # (inputs, states): one where the input is added
    noisy: bool
    levels: Formula  # Of the process noise, for each variable.


class Sensors(NamedTuple):
    formula: Formula  # Each column's reading on the scale of its noise, and then for members each one's noise level.
    linear: bool
    sites: ndarray  # If they are linear, the variable that each column measures.
    logarithmic: ndarray
    variance: ndarray  # Of the noise, if it is the same for all members.
    gate: float


class Method(NamedTuple):
    """A filter's settings. Each filter reads a few."""

    analysis: int
    evidence: bool  # Whether a linear update also finds the log density.
    inflation: float
    rotate: bool
    dsyev: int  # The address of LAPACK's symmetric eigensolver.
    located: ndarray  # The fields of `Neighbourhoods`.
    unlocated: ndarray
    neighbours: ndarray
    taper: ndarray
    reach: float  # The fields of `SigmaPoints`.
    central: float
    diffusion: Mover  # For a Gaussian's process noise.
    resample_below: float  # Effective sizes of particles: one at which torch must resample them, and a collapse.
    collapsed: float


class Problem(NamedTuple):
    variables: Variables
    dynamics: Dynamics
    sensors: Sensors
    method: Method


class Table(NamedTuple):
    """Consecutive rows."""

    times: ndarray  # (1 + rows,): the first is where the beliefs stand
    marks: ndarray  # (1 + rows,): the integration steps up to each
    shared: ndarray  # (rows, 2, 1 + 2 · inputs): `Interval.shared` during each interval, and after it
    measured: ndarray  # (rows,): whether there is an update
    values: ndarray  # (runs or 1, rows, columns) on the scale of the noise, and NaN where one is missing
    std: ndarray  # (rows or 0, columns)


class Draws(NamedTuple):
    """Standard normal numbers (..., runs or fewer, members, width). Those that a filter does not need are empty."""

    kicks: ndarray  # A row's first is at its first step's number plus its own.
    noise: ndarray  # The others have one entry for each row.
    table_noise: ndarray
    turns: ndarray


class Outcome(NamedTuple):
    reached: ndarray  # (runs,): the rows that were done. Later entries mean nothing.
    beliefs: ndarray  # (2, runs, rows, members or terms, variables): the forecast and the analysis
    moments: ndarray  # (2, 2, runs, rows, variables): their mean and standard deviation
    readings: ndarray  # (3, runs, rows, columns): the innovation, and what `Step.predicted` gives
    weights: ndarray  # (runs, 1 + rows, members or 0): the particles', before the first row and after each
    diagnostics: ndarray  # (runs, rows, 2)
    grid: ndarray  # (1 + steps,): the time before the first step, and after each
    path: ndarray  # (2, runs, steps, states): mean and standard deviation
