"""Moving sensors in filters, twin experiments, checkpoints and live use."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from problems import QUICK, RK4, normal
from second_device import DEVICE, second_device
from space.ring import LINES, SENSORS, SIZE, design, exact, ring

import torchda as da
from torchda.filters.localisation import nearby
from torchda.infer.likelihood.base import Record
from torchda.observations.neighbourhoods import gaspari_cohn
from torchda.run.cycle import first_context
from torchda.run.schedule import schedules_of
from torchda.run.setup import Setup

FILTERS = da.filters


def estimated(filter, lines=LINES, model=None, sensors=SENSORS, **options):
    options = {"start": 0.0, "integrator": RK4, "check": False, **options}
    return da.assimilate(model or ring(), da.read_observations(lines, sensors), filter, **options)


def wandering(t, rng):
    return SIZE * torch.rand(int(t) % 3, generator=rng, dtype=torch.float64)


@pytest.mark.parametrize("filter", [FILTERS.EKF(smooth=True), FILTERS.UKF(smooth=True), None])
def test_gaussian_filters_are_the_kalman_filter_with_a_changing_design(filter):
    data, (mean, std, smoothed, evidence) = estimated(filter).to_xarray(), exact()
    for name, expected in {"analysis_mean": mean, "analysis_std": std, "smoothed_mean": smoothed}.items():
        np.testing.assert_allclose(data[name][0], expected, atol=1e-6)
    assert float(data.log_evidence.sum()) == pytest.approx(evidence, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("filter", "smooths"),
    [
        (FILTERS.EnKF(4000), False),
        (FILTERS.LETKF(1000, radius=100.0), False),
        (FILTERS.ParticleFilter(8000), False),
        (FILTERS.EnKS(4000, lag=4), True),
        (FILTERS.SMC(2048), True),
    ],
)
def test_sampling_filters_come_near_it_in_each_run(filter, smooths):
    data, (mean, std, smoothed, _) = estimated(filter, runs=2, dtype="float32").to_xarray(), exact()
    assert abs(data.analysis_mean[:, -1] - mean[-1]).max() < 0.06 > abs(data.analysis_std[:, -1] - std[-1]).max()
    if smooths:
        assert abs(data.get("smoothed_mean", data.analysis_mean) - smoothed).max() < 0.1


@pytest.mark.parametrize(
    "filter", [FILTERS.LETKF(6, radius=0.4), FILTERS.IEnKS(6, lag=2, radius=0.4), FILTERS.EnKS(6, lag=2)]
)
@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_track_through_nodes_is_the_same_as_fixed_sensors_with_gaps(filter):
    values = np.random.default_rng(0).normal(size=(3, 2))
    lines = {"t": np.repeat([1.0, 2, 3], 2), "x": [0, 2, 1, 3, 2, 3], "sat": values.ravel()}
    wide = pd.DataFrame(lines).pivot(index="t", columns="x", values="sat").rename(columns="sat[{}]".format)
    moving = estimated(filter, pd.DataFrame(lines), sensors={"sat": da.Sensor("u", 0.5, track="x")})
    fixed = estimated(filter, pd.DataFrame(wide), sensors={"sat": da.Sensor("u", 0.5)})
    np.testing.assert_allclose(moving.to_xarray().analysis_mean, fixed.to_xarray().analysis_mean, atol=1e-10)


def test_each_row_has_its_own_neighbourhoods_without_its_padding():
    observations, model = da.read_observations(LINES, SENSORS), ring()
    schedules = schedules_of(observations, 0.0, None, 0.0, None)
    place = {"device": torch.device("cpu"), "dtype": torch.float64}
    setup = Setup(
        model=model, sensors=observations.sensors, inputs={}, filter=FILTERS.LETKF(), integrator=RK4, runs=1, **place
    )
    context = first_context(setup, schedules)
    for row in Record.of(schedules[0].rows, context).measurements:
        row = replace(row, stencils=pickle.loads(pickle.dumps(row.stencils)))
        near, offsets = nearby(row, 0.4, context), (model.positions - row.positions.T) % SIZE
        expected = gaspari_cohn(torch.minimum(offsets, SIZE - offsets), 0.4).nan_to_num()
        np.testing.assert_allclose(
            torch.zeros_like(expected).scatter_add(1, near.columns, near.taper), expected, atol=1e-12
        )
        assert nearby(row, 0.4, context) is near


def test_a_field_on_a_log_scale_is_interpolated_as_it_stands():
    prior = torch.distributions.LogNormal(torch.tensor([0.0, 2.0], dtype=torch.float64), 0.01)
    model = da.Model(lambda t, x, p: {"u": 0 * x.u}, {"u": prior}, log_scale=["u"], bounds={"u": (0, None)})
    lines = pd.DataFrame({"t": [1.0, 2, 2], "x": [0.25, 0.5, 1], "sat": [2.6, 4.2, 7.4]})
    for noise in (0.1, da.noise.LogNormal(0.1)):
        data = estimated(FILTERS.EKF(), lines, model, {"sat": da.Sensor("u", noise, track="x")}).to_xarray()
        assert float(data.predicted_mean[0, 0, 0]) == pytest.approx(0.75 + 0.25 * np.exp(2), rel=1e-3)
        assert np.isfinite(data.analysis_mean).all()


def test_a_gate_turns_away_one_measurement_of_a_row():
    spoilt = LINES.copy()
    spoilt.loc[5, "sat"] = 40.0
    data = estimated(FILTERS.EKF(), spoilt, gate=5.0).to_xarray()
    np.testing.assert_allclose(data.analysis_mean[0], exact(LINES.drop(5))[0], atol=1e-6)


def test_a_twin_reads_its_truth_along_a_track_that_its_seed_fixes():
    sensors = {"sat": da.Sensor("u", 0.0, track=wandering), "buoy": da.Sensor("u[1]", 0.0)}
    twin = da.simulate(ring(), sensors, [1, 2, 3, 4], runs=2, integrator=RK4)
    track, truth = twin.tracks["sat"][..., 0], twin.truth.at(twin.times)
    assert track.isfinite().sum(1).tolist() == [1, 2, 0, 1] and len(track[track.isfinite()].unique()) == 4
    expected = np.einsum("rtv,vtc->rtc", truth, design(track.numpy()))
    np.testing.assert_allclose(twin.values[..., 1:], expected, atol=1e-12)
    same, other = (da.simulate(ring(), sensors, [1, 2], seed=seed, integrator=RK4).tracks["sat"] for seed in (0, 1))
    assert same[1].tolist() == twin.tracks["sat"][1].tolist() != other[1].tolist()


def test_a_twin_of_a_table_keeps_its_tracks_and_each_group_draws_its_own():
    table = da.read_observations(LINES, SENSORS)
    twin = da.simulate(ring(), SENSORS, table, integrator=RK4)
    np.testing.assert_array_equal(twin.tracks["sat"], table.tracks["sat"])
    assert torch.equal(twin.values.isnan(), table.values.isnan())
    groups = da.simulate(
        ring(), {"sat": da.Sensor("u", 0.0, track=wandering)}, [2], groups=2, integrator=RK4
    ).by_group()
    assert not torch.equal(*(own.tracks["sat"] for own in groups))
    for own in groups:
        expected = own.truth.at(own.times)[0].numpy() @ design(own.tracks["sat"][0, :, 0].numpy())
        np.testing.assert_allclose(own.values[0], expected, atol=1e-12)


def test_a_long_record_steps_aside_from_the_compiled_cycle():
    twin = da.simulate(
        ring(), {"sat": da.Sensor("u", 1.0, track=lambda t, rng: t)}, np.arange(100) / 10, integrator=RK4
    )
    assert "a sensor moves" in str(da.assimilate(ring(), twin, FILTERS.ETKF(5), integrator=RK4).summary())


def test_a_checkpoint_is_not_continued_on_other_positions(tmp_path):
    estimated(FILTERS.ETKF(5), checkpoint=tmp_path / "saved")
    estimated(FILTERS.ETKF(5), checkpoint=tmp_path / "saved")
    with pytest.raises(da.StorageError):
        estimated(FILTERS.ETKF(5), LINES.assign(x=LINES.x + 0.01), checkpoint=tmp_path / "saved")


def live(**changes):
    sensors = SENSORS | {"sat": replace(SENSORS["sat"], **{"count": 5} | changes)}
    return da.Assimilator(ring(), sensors, FILTERS.EKF(), integrator=RK4)


def test_live_steps_take_lists_of_any_length_and_survive_saving(tmp_path):
    running = live()
    for (time, lines), mean in zip(LINES.groupby("t"), exact()[0], strict=True):
        given = {column: lines[column].dropna().to_numpy() for column in ("x", "sat", "error")}
        estimate = running.step(time, given | {"buoy": lines.buoy.max()})
        np.testing.assert_allclose(estimate.mean[0], mean, atol=1e-6)
        running.save(tmp_path / "state")
        running = live().load(tmp_path / "state")
    assert torch.equal(running.forecast(3.0).mean, running.step(3.0, {"sat": np.nan}).mean)
    named = live(columns=["sla"])
    steps = [own.step(1.0, {key: 2.0, "x": 0.5, "error": 0.1}) for own, key in [(named, "sla"), (live(), "sat")]]
    assert torch.equal(steps[0].mean, steps[1].mean) and steps[0].std.min() < 0.5


def test_a_radius_that_reaches_no_neighbour_is_warned_of():
    with pytest.warns(da.AssimilationWarning, match="lie about 1 apart"):
        estimated(FILTERS.LETKF(6, radius=0.2))


def test_a_twin_censors_all_columns_of_a_track_at_one_limit():
    table = da.read_observations(LINES.assign(sat=LINES.sat.astype(object).mask(LINES.x == 2, "<50")), SENSORS)
    twin = da.simulate(ring(), SENSORS, table, integrator=RK4)
    assert (twin.censored[..., 1:] == -1).sum() == LINES.sat.count()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: live(count=None), "Give it count="),
        (lambda: live(track=wandering), "For live use"),
        (lambda: live(count=1).step(1, {"sat": [1, 2], "x": [1, 2], "error": 1}), "Raise count"),
        (lambda: live().step(1, {"sat": [1, 2], "x": 1, "error": 1}), "Give as many in 'x'"),
        (lambda: live().step(1, {"sat": 1, "x": np.nan, "error": 1}), "needs a finite position"),
        (lambda: live().step(1, {"sat[0]": 1.0}), "as one list"),
        (lambda: live(track=["x", "y"]), "has 2 dimension"),
        (lambda: da.Sensor(["u", "v"], 1.0, track="x"), "one field by its name"),
        (lambda: da.Sensor("u", [1.0, 2.0], track="x"), "one noise level"),
        (lambda: da.Sensor("u", da.noise.Wrapped(0.1), track="x"), "cannot have Wrapped"),
        (lambda: da.Sensor("u", 1.0, count=3), "count is for"),
        (lambda: da.simulate(ring(), {"s": da.Sensor("u", 1.0, track="x")}, [1]), "has none"),
        (lambda: da.simulate(ring(), {"s": da.Sensor("u", 1.0, track=lambda t: t)}, [1]), r"track\(t, rng\)"),
        (lambda: da.simulate(ring(), {"s": da.Sensor("u", 1.0, track=lambda t, _: [[1, 2]])}, [1]), r"\(count, 1\)"),
        (
            lambda: da.simulate_realisations(ring(), {"s": da.Sensor("u", 1.0, track=wandering)}, [1], 9),
            "no sensor has",
        ),
        (lambda: estimated(FILTERS.NeuralTransport(training=da.Training.paper())), "warm_start=false"),
        (lambda: da.train_filter(ring(), {"s": da.Sensor("u", 1.0, track="x", count=2)}, interval=1.0), "columns of"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(da.InputError, match=message):
        call()


def test_a_twin_that_leaves_the_domain_goes_on():
    line = da.Model(lambda t, x, p: {"u": -x.u}, {"u": normal(np.zeros(SIZE), 1.0)})
    twin = da.simulate(line, {"s": da.Sensor("u", 1.0, track=lambda t, rng: t)}, [1, 3, 3.5])
    with pytest.warns(da.AssimilationWarning, match="set aside"):
        aside = da.assimilate(line, twin, FILTERS.EKF()).set_aside()
    assert aside[["time", "x", "reason"]].to_numpy().tolist() == [[3.5, 3.5, "outside the domain"]]


def test_the_local_network_has_the_same_inputs_however_few_measurements_are_in_reach():
    filter = FILTERS.LocalNeuralTransport(600, radius=100.0, training=QUICK)
    assert abs(estimated(filter).to_xarray().analysis_mean[0] - exact()[0]).max() < 0.25


@pytest.mark.parametrize("filter", [FILTERS.LETKF(6, radius=0.5), FILTERS.EKF()])
def test_a_second_device_gives_the_same(filter):
    expected = estimated(filter).to_xarray().analysis_mean
    with second_device():
        found = estimated(filter, device=DEVICE).to_xarray().analysis_mean
    np.testing.assert_allclose(found, expected, atol=1e-9)
