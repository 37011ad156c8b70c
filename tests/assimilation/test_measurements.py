"""Dates, inputs, the gate and forecasts."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from problems import NAN, RK4, TIMES, VALUES, kalman, normal, oscillator, run, sensors, table

import torchda as da

ETKF = da.filters.ETKF(10)


def dated(zone=None, **options):
    dates = pd.Timestamp("2024-03-31 00:30", tz=zone) + pd.to_timedelta(np.round(60 * TIMES), unit="min")
    return da.read_observations(
        pd.DataFrame({"date": dates, "a": VALUES[:, 0], "b": VALUES[:, 1]}), sensors(), **options
    )


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("start", [None, "2024-03-31T00:30"])
def test_dates_give_the_result_of_numbers_across_a_clock_change(zone, start):
    result = run(ETKF, None, dated(zone, time_unit="hours"), start=start)
    np.testing.assert_allclose(result.analysis_mean, run(ETKF).analysis_mean, atol=1e-12)
    assert result.time[0] == np.datetime64("2024-03-30T23:30" if zone else "2024-03-31T00:30")


@pytest.mark.parametrize(
    "observations, options, message",
    [
        (table(), {"start": 0.5}, "before the start"),
        (table(), {"start": "2024-01-01"}, "times are numbers"),
        (dated(), {"start": 0}, "times are dates"),
        (dated(), {"start": "03/04/2024"}, "start='03/04/2024' is not a time.*year first"),
        (dated(), {"forecast_to": "03.04.2025"}, "forecast_to='03.04.2025' is not a time"),
        (table(), {"forecast_to": 1.0}, "after the last measurement"),
        (table(), {"runs": 0}, "runs must be"),
        (table(), {"runs": 10**9}, "GB"),
        (table(), {"device": "tpu"}, "Unknown device"),
    ],
)
def test_bad_settings_are_refused(observations, options, message):
    with pytest.raises(da.InputError, match=message):
        run(ETKF, None, observations, **options)


def test_a_value_that_the_noise_law_rules_out_is_named_by_line(tmp_path):
    (tmp_path / "y.csv").write_text("t,y\n2,1.5\n1,0\n")
    with pytest.raises(da.InputError, match="line 3, column 'y'.*positive"):
        da.read_observations(tmp_path / "y.csv", {"y": da.Sensor("a", da.noise.LogNormal(0.1))})


TANK = da.Model(lambda t, x, p: {"level": p.flow}, {"level": normal(0.0, 1e-9)})
FLOWS = pd.DataFrame({"t": [0, 1, 2, 4], "level": [NAN, NAN, NAN, 0.0], "Pump": [1.0, NAN, 3.0, 0.0]})


@pytest.mark.parametrize("integrator", [RK4, da.Integrator()])
@pytest.mark.parametrize("interpolation, levels", [("hold", [0, 1, 2, 8, 8]), ("linear", [0, 1.5, 4, 7, 7])])
def test_inputs_are_held_or_interpolated(interpolation, levels, integrator):
    inputs = {"pump": da.Input(interpolation, name="flow")}
    observations = da.read_observations(FLOWS, {"level": da.Sensor("level", 100.0)}, inputs=inputs)
    result = run(ETKF, TANK, observations, integrator=integrator, forecast_to=[6])
    np.testing.assert_allclose(result.analysis_mean[0, :, 0], levels, atol=1e-6)


def test_an_input_needs_a_value_from_the_start():
    def level(initial):
        inputs = {"pump": da.Input(name="flow", initial=initial)}
        return run(
            ETKF, TANK, da.read_observations(FLOWS, {"level": da.Sensor("level", 100.0)}, inputs=inputs), start=-2
        )

    assert level(5.0).analysis_mean[0, 0, 0] == pytest.approx(10)
    with pytest.raises(da.InputError, match="'pump' has no value at -2"):
        level(None)


@pytest.mark.filterwarnings("error")
def test_the_gate_treats_an_outlier_as_missing_and_reports_it():
    spiked, blank = VALUES.copy(), VALUES.copy()
    spiked[6, 1], blank[6, 1] = 900.0, NAN
    result = da.assimilate(oscillator(), table(values=spiked), ETKF, integrator=RK4, gate=5)
    expected = run(ETKF, None, table(values=blank))
    xr.testing.assert_allclose(
        result.to_xarray()[["analysis_mean", "innovation_chi2"]], expected[["analysis_mean", "innovation_chi2"]]
    )
    assert result.summary()["rejected"] == {
        "count": 1,
        "values": [{"run": 0, "time": "2.5", "column": "b", "value": 900.0}],
    }
    assert np.argwhere(result.to_xarray().rejected.to_numpy()).tolist() == [[0, 6, 1]]


def test_forecasts_past_the_last_measurement():
    result = run(da.filters.EnKF(20_000), forecast_to=6.0)
    mean, std, _ = kalman(np.append(TIMES, 6.0), np.vstack([VALUES, [NAN, NAN]]))
    assert result.time[-1] == 6.0
    assert result.sizes["time"] > len(mean)
    np.testing.assert_allclose(
        [result.forecast_mean[0, -1], result.forecast_std[0, -1]], [mean[-1], std[-1]], atol=0.015
    )
