"""A headline figure of the neural, GN-PCTU and HOPUF papers each, from the experiments' own settings and few runs."""

import importlib

import pytest
from problems import ROOT, composed

import torchda as da

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")]


def results(experiment, runs, *variants):
    """The result of each variant of the filter, on the same data."""
    shared = [*experiment.split(), f"runs={runs}"]
    build = composed(*shared)
    model, integrator = build.model(), build.integrator()
    observations = build.observations(model)
    for variant in variants:
        filter = composed(*shared, *variant.split()).filter()
        result = da.assimilate(model, observations, filter, integrator=integrator, runs=runs, burn_in=5.0)
        assert not result.summary()["failed_runs"]
        yield result.to_xarray()


def test_the_network_and_the_linear_map_have_the_errors_of_the_neural_papers_table():
    variants = "filter=enkf filter.members=256", "filter=nn_enkf filter.members=256"
    linear, neural = (data.mae_trajectory.mean().item() for data in results("model=lorenz63", 20, *variants))
    # Three standard errors of 20 runs.
    assert linear == pytest.approx(3.84, abs=0.5)
    assert neural == pytest.approx(2.77, abs=0.45)
    assert neural < 0.8 * linear


def test_gn_pctu_beats_the_plain_smoother_which_beats_a_single_step():
    variants = "filter.cautious=false filter.tolerance=1e-5", "filter=pctu", "filter.max_iterations=1"
    found = results("experiment=pce_lorenz63 integrator.fused=true", 20, *variants)
    iterated, plain, single = (data.rmse_analysis.mean().item() for data in found)
    assert iterated == pytest.approx(0.44, abs=0.08)  # That of 100 runs; the paper has only a plot.
    assert 2 * iterated < plain < single


def test_hopuf_settles_faster_than_the_linear_updates_and_knows_its_error(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    study, common = importlib.import_module("studies.taylor"), importlib.import_module("common")
    shared, actual, predicted = "experiment=taylor_lorenz96 runs=400 observations.count=2 burn_in=0", [], []
    for name in (study.PLAIN_FIT, "daho", "ukf"):
        data = study.with_kicks(common.Job(f"{shared} filter={name}"))
        real, own, _ = (spread.sel(time=1.0).item() for spread in study.spreads(data))
        actual.append(real)
        predicted.append(own)
    hopuf, *linear = actual
    assert hopuf == pytest.approx(0.034, rel=0.15)  # That of 1000 runs; the paper has only a plot.
    assert min(linear) > 2.5 * hopuf
    assert predicted[0] == pytest.approx(hopuf, rel=0.3)
