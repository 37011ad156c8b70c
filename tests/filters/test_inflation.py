"""Adaptive inflation and relaxation to the prior spread."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from problems import (
    FILTERS,
    RK4,
    TIMES,
    VALUES,
    configured,
    normal,
    oscillator,
    run,
    sensors,
    slow_beyond_each_belief,
    table,
)
from scipy.stats import norm
from second_device import DEVICE, second_device

import torchda as da
from torchda.extend import Analysis, Ensemble, Forecast, ShiftingFilter, Whitened, increments
from torchda.filters.inflation import evidence
from torchda.models.systems.lorenz96 import lorenz96

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")
SHIFTING = [name for name in FILTERS if name != "gpc_particle" and isinstance(configured(name, 40), ShiftingFilter)]
STEP = da.Integrator("rk4", 0.05, fused=False)
SURPRISING = VALUES + 3 * np.array([1, -1, 1, -1, 1, 1, -1, 1])[:, None]


def ring(forcing=8.0, size=20):
    return da.Model(lorenz96, {"x": normal([2.0] * size, 1.0)}, {"forcing": forcing}, period=size)


def twin(rows, measures="x", runs=1):
    times = 0.05 * np.arange(1, rows + 1)
    return da.simulate(ring(), {"x": da.Sensor(measures, 1.0)}, times, runs=runs, integrator=STEP)


@dataclass(frozen=True)
class Forgetful(ShiftingFilter):
    """The DEnKF, by someone who builds each belief afresh and applies the inflation by hand."""

    def forecast(self, belief, interval, context):
        forecast = super().forecast(belief, interval, context)
        return Forecast(Ensemble(forecast.belief.values), forecast.path)

    def update(self, forecast, prediction, measurement, context):
        mean, anomalies = self.centred(forecast, context)
        whitened = Whitened.of(prediction.readings, measurement, prediction.noise)
        predicted = whitened.anomalies
        mean = mean + increments(anomalies, predicted, whitened.innovation)
        return Analysis(Ensemble(mean + self.inflation * (anomalies - increments(anomalies, predicted, predicted / 2))))


class Delegating(da.filters.DEnKF):
    def update(self, forecast, prediction, measurement, context):
        return super().update(forecast, prediction, measurement, context)


def test_the_evidence_is_the_slope_and_information_of_the_likelihood():
    spread, noise, misses = 0.7, 1.3, np.linspace(-5.5, 5.5, 2001)

    def likelihood(log_factor):
        return norm.logpdf(misses, 0, np.sqrt(np.exp(log_factor) * spread**2 + noise**2))

    innovation = torch.tensor(misses / np.hypot(spread, noise))
    slope, information = evidence(innovation, torch.full_like(innovation, spread), torch.tensor(noise**2))
    expected = (likelihood(1e-5) - likelihood(-1e-5)) / 2e-5
    np.testing.assert_allclose(slope, expected, atol=1e-6)
    np.testing.assert_allclose(information, np.average(expected**2, weights=np.exp(likelihood(0))), rtol=0.03)


@pytest.mark.parametrize("name", slow_beyond_each_belief(SHIFTING))
def test_every_filter_relaxes_and_adapts(name):
    first, once = table(TIMES[:1], VALUES[:1] + [0, 2.5]), {"max_iterations": 1} if name == "esmda" else {}
    prior = run(configured("free", 60), None, first).analysis_std
    plain, relaxed, adapted = (
        run(configured(name, 60, **once, **changes), None, first)
        for changes in ({}, {"relaxation": 0.4, "inflation": 1.1}, {"inflation": "adaptive"})
    )
    np.testing.assert_allclose(relaxed.analysis_std, 1.1 * (0.6 * plain.analysis_std + 0.4 * prior), rtol=1e-6)
    for result in (relaxed, adapted):
        np.testing.assert_allclose(result.analysis_mean, plain.analysis_mean, rtol=1e-6)
    factors = adapted.analysis_std / plain.analysis_std
    assert factors.mean().item() == pytest.approx(adapted.adaptive_inflation.item())
    assert (factors >= 1 - 1e-9).all() and factors.max() > 1.05
    assert (adapted.analysis_std <= np.maximum(prior, plain.analysis_std) + 1e-9).all()


@pytest.mark.parametrize("kind", [Forgetful, Delegating])
@pytest.mark.parametrize("settings", [{"inflation": "adaptive"}, {"relaxation": 0.5, "inflation": 1.1}], ids=str)
def test_a_users_filter_is_widened_once_and_keeps_what_was_learnt(kind, settings):
    own, built_in = (run(k(30, **settings), None, table(values=SURPRISING)) for k in (kind, da.filters.DEnKF))
    xr.testing.assert_allclose(own, built_in)


def test_a_users_own_relaxation_stays_theirs():
    @dataclass(frozen=True)
    class Own(da.filters.ETKF):
        relaxation: float = 7.0

    xr.testing.assert_allclose(run(Own(30)), run(da.filters.ETKF(30)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["etkf", "enks", "ienks"])
def test_what_was_learnt_goes_through_a_saved_state(name, tmp_path):
    filter, path = configured(name, 30, inflation="adaptive"), tmp_path / "live.npz"
    live = da.Assimilator(oscillator(), sensors(), filter, integrator=RK4)
    for time, (a, b) in zip(TIMES, SURPRISING, strict=True):
        estimate = live.step(time, {"a": a, "b": b})
        live.save(path)
        live = da.Assimilator(oscillator(), sensors(), filter, integrator=RK4).load(path)
    assert np.load(path)["belief.inflation_share"] > 0.1
    assert np.array_equal(estimate.std, run(filter, None, table(values=SURPRISING)).analysis_std[:, -1])


def test_groups_that_take_turns_keep_their_own(tmp_path):
    live = da.Assimilator(oscillator(), sensors(), da.filters.ETKF(30, inflation="adaptive"), integrator=RK4)
    for row in range(6):
        live.step(0.2 * row, {"a": 9.0 * (-1) ** row}, group="wild")
        live.step(0.2 * row, {}, group="unmeasured")
    live.step(2.0, {}, group="wild")
    live.save(tmp_path / "live.npz")
    stored = np.load(tmp_path / "live.npz")
    assert stored["group0.belief.inflation_share"] > 0.2 and "group1.belief.inflation_share" not in stored


@pytest.mark.slow
def test_it_holds_a_filter_that_is_lost_without_it_and_finds_more_for_a_wrong_model():
    observations, filter = twin(300), da.filters.LETKF(6, radius=3.0, inflation="adaptive")
    right, wrong, without = (
        da.assimilate(ring(forcing), observations, own, integrator=STEP, burn_in=7, check=False).summary()
        for forcing, own in ((8.0, filter), (7.0, filter), (7.0, replace(filter, inflation=1.0)))
    )
    errors = [summary["scores"]["rmse_analysis"]["mean"] for summary in (right, wrong, without)]
    assert errors[0] < 0.3 and errors[1] < 0.55 and errors[2] > 1.5
    factors = [summary["diagnostics"]["adaptive_inflation"]["mean"] for summary in (right, wrong)]
    assert factors[1] > factors[0] + 0.02


def test_a_localised_filter_inflates_where_the_innovations_are_large_and_not_beyond_the_sensors():
    model, own = ring(size=40), {f"y{site}": da.Sensor(f"x[{site}]", 1.0) for site in (0, 10)}
    observations = da.read_observations(pd.DataFrame({"t": [0.0], "y0": [8.0], "y10": [2.0]}), own)
    plain, adapted = (
        run(da.filters.LETKF(200, radius=1.0, inflation=inflation), model, observations).analysis_std[0, 0]
        for inflation in (1.0, "adaptive")
    )
    assert (adapted / plain)[0] > 1.15
    np.testing.assert_allclose((adapted / plain)[4:37], 1.0)


def test_a_misfit_never_widens_a_parameter_nor_breaks_a_conserved_total():
    states = {"a": normal(5.0, 1.0), "b": lambda p: p.start, "c": lambda p: 10 - p.start}
    parameters = {"start": normal(4.0, 1.0), "rate": normal(0.1, 0.02), "idle": normal(0.0, 1.0)}
    model = da.Model(lambda t, x, p: {"a": 0.0, "b": -p.rate * x.b, "c": p.rate * x.b}, states, parameters)
    frame = pd.DataFrame({"t": 0.1 * np.arange(1, 61), "y": 8 + 3 * (-1) ** np.arange(60)})
    frame.loc[20, "y"] = 100
    observations = da.read_observations(frame, {"y": da.Sensor(lambda t, x, p: x.a + x.b, 0.5)})
    result = run(da.filters.ETKF(12, inflation="adaptive"), model, observations)
    assert result.adaptive_inflation.mean() > 1.01
    assert (result.analysis_std.sel(variable="idle").diff("time") < 1e-12).all()
    np.testing.assert_allclose(result.posterior_samples.sel(variable=["b", "c"]).sum("variable"), 10, rtol=1e-9)


@pytest.mark.slow
def test_a_constant_is_still_learnt_ever_better():
    model, rows = da.Model(lambda t, x, p: {"q": 0.0}, {"q": normal(0.0, 1.0)}), 400
    observations = da.simulate(model, {"y": da.Sensor("q", 1.0)}, 0.1 * np.arange(rows), runs=20, integrator=RK4)
    last = run(da.filters.ETKF(500, inflation="adaptive"), model, observations).isel(time=-1)
    assert 1 <= last.analysis_std.median() * rows**0.5 < 1.8
    assert np.sqrt(np.square(last.analysis_mean - last.truth).mean()) * rows**0.5 < 1.5


def test_a_lost_run_and_an_unmeasured_one_touch_no_other():
    clean = da.simulate(oscillator(), sensors(), TIMES, runs=3, integrator=RK4)
    values = clean.values.clone()
    values[1, 3, 0], values[2] = 1e300, np.nan
    filter = da.filters.ETKF(30, inflation="adaptive", relaxation=0.2)
    before, after = (run(filter, None, own) for own in (clean, replace(clean, values=values)))
    assert after.failed.to_numpy().tolist() == [False, True, False]
    np.testing.assert_allclose(after.analysis_std[0], before.analysis_std[0])
    np.testing.assert_allclose(after.analysis_std[2], run(da.filters.FreeRun(30), None, clean).analysis_std[2])


@pytest.mark.parametrize(
    "filter",
    [configured(name, 10, inflation=1.2) for name in ("etkf", "enks", "ienks")]
    + [da.filters.EKF(inflation=1.2), da.filters.UKF(inflation=1.2)],
    ids=lambda filter: type(filter).__name__,
)
def test_a_row_that_the_gate_rejects_is_inflated_no_more_than_an_empty_one(filter):
    spiked, blank = VALUES.copy(), VALUES.copy()
    spiked[6], blank[6] = 900.0, np.nan
    found, expected = run(filter, None, table(values=spiked), gate=50), run(filter, None, table(values=blank))
    np.testing.assert_allclose(found.analysis_std, expected.analysis_std)
    np.testing.assert_allclose(found.analysis_mean, expected.analysis_mean, atol=1e-9)


@pytest.mark.parametrize("name", ["letkf", "ienks", "esmda"])
def test_another_device_and_single_precision_give_the_same(name):
    filter, observations = configured(name, 24, inflation="adaptive", radius=2.0), twin(2)
    filter = filter if name == "letkf" else replace(filter, max_iterations=1)
    expected = run(filter, ring(), observations, integrator=STEP)
    with second_device():
        found = da.assimilate(ring(), observations, filter, integrator=STEP, device=DEVICE)
    xr.testing.assert_allclose(found.to_xarray(), expected)
    single = run(filter, ring(), observations, integrator=STEP, dtype="float32")
    np.testing.assert_allclose(single.analysis_std.mean(), expected.analysis_std.mean(), rtol=0.1)


@pytest.mark.parametrize("settings", [{"inflation": "adaptive"}, {"relaxation": 0.5}], ids=str)
def test_the_compiled_cycle_steps_aside(settings, monkeypatch):
    monkeypatch.setattr("torchda.filters.compiled.backend.FEWEST_ROWS", 1)
    result = da.assimilate(oscillator(), table(), da.filters.ETKF(10, **settings), integrator=replace(RK4, fused=True))
    assert result.summary()["cycle"] == {"path": "torch", "reason": "it has adaptive inflation or relaxation"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"inflation": "auto"}, "or 'adaptive'"), ({"relaxation": 1.5}, "filter.relaxation.*at most 1")],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(da.InputError, match=message):
        da.filters.EnKF(**settings)
