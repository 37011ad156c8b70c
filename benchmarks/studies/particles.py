"""Yang, Qin, Narayan and Wang, Data assimilation for models with parametric uncertainty."""

from common import alternating, header, row

from studies.bench import Bench

EXPERIMENTS = ("gpc_decay", "gpc_sir", "gpc_burgers", "gpc_heat")
VARIANTS = ("filter=free", "filter=gpc_particle", "filter.refine=false", "filter.proposal=bootstrap")
QUICK = (
    "filter.members=4 filter.degree=1 model.coefficient_noise=0.01 "
    "observations.count=1 observations.interval=0.02 observations.realisations=30"
)


def _distance(summary: dict) -> str:
    return f"{summary['scores']['wasserstein_analysis']['mean']:.2g}"


def experiments(bench: Bench) -> None:
    header("wasserstein_analysis", *(f"`{variant}`" for variant in VARIANTS), "the default's peak GB")
    for name in EXPERIMENTS:
        runs = {variant: bench.measured(f"experiment={name} {variant}", QUICK) for variant in VARIANTS}
        result, peak = runs["filter=gpc_particle"]
        row(name, *(_distance(found.summary()) for found, _ in runs.values()), peak)
        if not bench.quick or name == EXPERIMENTS[0]:
            result.save(bench.folder / name)


def heat(bench: Bench) -> None:
    algorithms = {"direct": "direct", "compressive sensing": "collocation filter.collocation=compressive"}
    header("`experiment=gpc_heat`", "realisations", *algorithms)
    for proposal in ("bootstrap", "optimal"):
        for count in bench.size((42, 84), [30]):
            shared = f"experiment=gpc_heat filter.proposal={proposal} observations.realisations={count}"
            results = (bench.job(f"{shared} filter.algorithm={name}", QUICK).run() for name in algorithms.values())
            row(f"`filter.proposal={proposal}`", count, *(_distance(result.summary()) for result in results))


def bounds(bench: Bench) -> None:
    header("`experiment=gpc_sir`", "unphysical mass", "at the worst time", "wasserstein_analysis")
    for variant in ("filter=free", "filter.bounded=false", "filter.bounded=true"):
        result = bench.job(f"experiment=gpc_sir {variant}", QUICK).run()
        mass = result.to_xarray().unphysical_mass
        row(f"`{variant}`", f"{mass.mean():.3%}", f"{mass.max():.3%}", _distance(result.summary()))


def scaling(bench: Bench) -> None:
    header("experiment", "particles", "seconds", "with ten times as many", "ratio")
    for name, count in bench.size({"gpc_decay": 500, "gpc_sir": 1000, "gpc_heat": 200}, {"gpc_decay": 4}).items():
        shared = f"experiment={name} integrator.fused=true"
        few, many = alternating([bench.job(f"{shared} filter.members={n}", QUICK).run for n in (count, 10 * count)], 2)
        row(name, count, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}")


PARTS = (experiments, heat, bounds, scaling)
