"""Maps, doses, counters, computed starts, arrays and noise that scales, through every filter, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import torch
from problems import EACH_BELIEF, FILTERS, configured, normal, slow_beyond_each_belief
from scipy.interpolate import interp1d
from torch.distributions import Beta

import torchda as da

TRACKING = [name for name in FILTERS if name != "gpc_particle"]
WITHOUT_NOISE = {"bgnmk", "esmda", "ienks", "var4d"}
each_belief = pytest.mark.parametrize("name", EACH_BELIEF)
pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge", "error:.*blew up")


def unmeasured(name, model, times, measures, members=64, inputs=None, start=0.0, **columns):
    """The course through rows whose measurements say next to nothing."""
    frame = pd.DataFrame({"t": times, "y": 1.0, **columns})
    observations = da.read_observations(frame, {"y": da.Sensor(measures, 1e7)}, inputs=inputs)
    filter = configured(name, members, **({"inner_members": 2} if name == "smc" else {}))
    return da.assimilate(model, observations, filter, start=start).to_xarray().isel(run=0)


def at(result, variable, quantity="analysis_mean"):
    return result[quantity].sel(variable=variable).to_numpy()


def decay(t, x, p):
    return {"x": -0.5 * x.x, "new": 0.5 * x.x}


@each_belief
def test_a_counter_goes_back_after_each_row(name):
    model = da.Model(decay, {"x": normal(100.0, 1e-4), "new": 0.0}, counters=["new"])
    result = unmeasured(name, model, [1.0, 2.0, 2.0, 3.0], "new")
    np.testing.assert_allclose(at(result, "new"), [39.347, 23.865, 14.475], atol=2e-3)


@each_belief
def test_a_counter_with_a_period_goes_back_between_rows_and_after_one_on_it(name):
    model = da.Model(decay, {"x": normal(100.0, 1e-4), "new": 0.0}, counters={"new": 0.7})
    times, last_reset = np.array([0.3, 0.7, 1.0, 0.7 * 3, 3.0]), np.array([0, 0, 0.7, 1.4, 2.8])
    expected = 100 * (np.exp(-0.5 * last_reset) - np.exp(-0.5 * times))
    np.testing.assert_allclose(at(unmeasured(name, model, times, "new"), "new"), expected, atol=2e-3)


@each_belief
def test_a_bolus_enters_after_the_measurement_of_its_row(name):
    model = da.Model(lambda t, x, p: {"a": -0.1 * x.a}, {"a": normal(0.0, 1e-5)})
    inputs = {"dose": da.Input(adds_to="a")}
    result = unmeasured(name, model, [7.3, 7.3, 12.0, 24.0], "a", inputs=inputs, dose=[60.0, 40.0, np.nan, 5.0])
    np.testing.assert_allclose(at(result, "a"), [0.0, 100 * np.exp(-0.47), 18.825], atol=1e-3)


@each_belief
def test_a_map_takes_whole_steps(name):
    model = da.Model(lambda t, x, p: {"v": 0.75 * x.v, "s": x.s + t}, {"v": normal(4.0, 1e-6), "s": 0.0}, time_step=1.0)
    result = unmeasured(name, model, [1.0, 3.0], "v")
    np.testing.assert_allclose(result.analysis_mean[-1], [1.6875, 0 + 1 + 2], atol=1e-5)


@pytest.mark.parametrize(
    "name", slow_beyond_each_belief(name for name in TRACKING if name not in WITHOUT_NOISE | {"free"})
)
def test_a_noisy_map_gives_the_kalman_filter(name):
    steps, values = np.array([1, 2, 5, 6]), [0.9, 0.1, -0.6, 0.2]
    mean, variance, done = 1.0, 1.0, 0
    for step, value in zip(steps, values, strict=True):
        for _ in range(step - done):
            mean, variance = 0.8 * mean, 0.64 * variance + 0.3**2
        gain, done = variance / (variance + 0.25), step
        mean, variance = mean + gain * (value - mean), variance * (1 - gain)
    model = da.Model(lambda t, x, p: {"v": 0.8 * x.v}, {"v": normal(1.0, 1.0)}, time_step=0.1, process_noise={"v": 0.3})
    observations = da.read_observations(pd.DataFrame({"t": 0.1 * steps, "v": values}), {"v": da.Sensor("v", 0.5)})
    result = da.assimilate(model, observations, configured(name, 4000), start=0).to_xarray().isel(run=0, time=-1)
    assert result.analysis_mean.item() == pytest.approx(mean, abs=0.04)
    assert result.analysis_std.item() == pytest.approx(
        variance**0.5, rel=0.15 if name in ("denkf", "nn_transport") else 0.06
    )


def test_a_time_between_two_steps_of_a_map_is_refused():
    model = da.Model(lambda t, x, p: {"v": 0.75 * x.v}, {"v": normal(4.0, 1.0)}, time_step=1.0)
    sensors, message = {"y": da.Sensor("v", 1.0)}, "Time 2.5 lies between two steps of the map, at 2 and 3"
    with pytest.raises(da.InputError, match=message):
        unmeasured("enkf", model, [1.0, 2.5], "v")
    with pytest.raises(da.InputError, match=message):
        da.simulate(model, sensors, [1.0, 2.5])
    with pytest.raises(da.InputError, match=message):
        da.Assimilator(model, sensors, da.filters.EKF()).step(2.5)


def test_a_map_is_forecast_on_its_own_steps():
    model = da.Model(lambda t, x, p: {"v": 0.5 * x.v}, {"v": 64.0}, time_step=2.0)
    observations = da.simulate(model, {"y": da.Sensor("v", 1.0)}, [2.0, 6.0])
    result = da.assimilate(model, observations, da.filters.EKF(), forecast_to=12.0).to_xarray()
    np.testing.assert_allclose(result.analysis_mean[0, :, 0], 64 * 0.5 ** (result.time / 2))
    assert result.time[-1] == 12


@pytest.mark.parametrize("name", slow_beyond_each_belief(name for name in TRACKING if name not in WITHOUT_NOISE))
def test_noise_that_scales_is_read_as_ito_does(name):
    model = da.Model(lambda t, x, p: {"n": 0 * x.n}, {"n": 100.0}, process_noise={"n": lambda t, x, p: 0.2 * x.n})
    for times in ([5.0], [1.0, 2.0, 5.0]):
        result = unmeasured(name, model, times, "n", members=8000).isel(time=-1)
        assert at(result, "n") == pytest.approx(100, abs=2.0)
        assert at(result, "n", "analysis_std") == pytest.approx(47.05, rel=0.005 if name in ("ekf", "ukf") else 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["enkf", "ekf", "ukf"])
@pytest.mark.parametrize("rate", [0.3, 300.0])
def test_noise_that_is_a_function_has_the_stationary_spread_of_a_slow_or_stiff_state(name, rate):
    noise = {"v": lambda t, x, p: p.size + 0 * x.v}
    model = da.Model(lambda t, x, p: {"v": -rate * x.v}, {"v": 0.0}, {"size": 2.0}, process_noise=noise)
    result = unmeasured(name, model, [20.0], "v", members=4000)
    assert at(result, "v", "analysis_std")[-1] == pytest.approx(2 / np.sqrt(2 * rate), rel=0.05)


@each_belief
def test_starts_that_follow_from_a_parameter_keep_their_sum(name):
    states = {"a": lambda p: 7.7 * p.share, "b": lambda p: 7.7 * (1 - p.share)}
    model = da.Model(lambda t, x, p: {"a": -x.a, "b": x.a}, states, {"share": Beta(10.0, 10.0)})
    frame = pd.DataFrame({"t": [0.5, 1.0], "a": 7.7 * 0.6 * np.exp([-0.5, -1.0])})
    observations = da.read_observations(frame, {"a": da.Sensor("a", 0.1)})
    result = da.assimilate(model, observations, configured(name, 1000), start=0)
    samples = result.to_xarray().posterior_samples[0]
    np.testing.assert_allclose(samples[:, 0] + samples[:, 1], 7.7, atol=0.2 if name.startswith("nn") else 1e-5)
    assert result.summary()["parameters"]["share"]["mean"] == pytest.approx(0.5 if name == "free" else 0.597, abs=0.012)


def test_a_twin_starts_from_its_true_parameters_and_a_start_may_use_numpy():
    model = da.Model(lambda t, x, p: {"a": 0 * x.a}, {"a": lambda p: [np.exp(float(p.k)), 2]}, {"k": normal(0.0, 1.0)})
    observations = da.simulate(model, {"a": da.Sensor("a", 0.0)}, [1.0], truth={"k": 1.0})
    np.testing.assert_allclose(observations.values[0, 0], [np.e, 2])


def plate(t, x, p):
    u = x.field
    return {"field": p.rate * (u.roll(1, 0) + u.roll(-1, 0) + u.roll(1, 1) + u.roll(-1, 1) - 4 * u)}


@pytest.mark.parametrize("name", ["etkf", "letkf", "ekf", "ukf", "particle"])
def test_an_array_state_is_the_same_model_as_its_flat_form(name):
    mean, positions = torch.arange(12.0).reshape(3, 4), [[row, column] for row in range(3) for column in range(4)]
    shaped = da.Model(plate, {"field": normal(mean, 1.0)}, {"rate": 0.2})

    def flat_plate(t, x, p):
        return {"field": plate(t, type(x)({"field": x.field.reshape(3, 4)}), p)["field"].reshape(-1)}

    flat = da.Model(flat_plate, {"field": normal(mean.flatten(), 1.0)}, {"rate": 0.2}, positions={"field": positions})
    results = []
    for model, measures in ((shaped, ["field[1,2]", "field[:,0]"]), (flat, ["field[6]", "field[::4]"])):
        observations = da.simulate(model, {"y": da.Sensor(measures, 0.5)}, [0.5, 1.0])
        results.append(da.assimilate(model, observations, configured(name, 50)).to_xarray())
    np.testing.assert_allclose(results[0].analysis_mean, results[1].analysis_mean, atol=1e-6)
    assert results[0]["variable"][6] == "field[1,2]"


def test_an_array_sensor_reads_columns_by_index_or_straight_through():
    model = da.Model(plate, {"field": normal(torch.zeros(2, 2), 1.0)}, {"rate": 0.0})
    for columns in (["u[0,0]", "u[0,1]", "u[1,0]", "u[1,1]"], [f"u[{index}]" for index in range(4)]):
        frame = pd.DataFrame([[0.0, 2.0, 4.0, 6.0, 8.0]], columns=["t", *columns])
        observations = da.read_observations(frame, {"u": da.Sensor("field", 1.0)})
        result = da.assimilate(model, observations, da.filters.EKF()).to_xarray()
        np.testing.assert_allclose(result.analysis_mean[0, 0], [1, 2, 3, 4])


class Scaled(torch.nn.Module):
    def __init__(self, linear):
        super().__init__()
        self.linear = linear

    def forward(self, t, x, p):
        assert x.a.dtype == self.linear.weight.dtype
        a, b = self.linear(torch.stack([x.a, x.b], -1)).unbind(-1)
        return {"a": a, "b": b}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["etkf", "ekf", "ukf", "gn_pctu"])
@pytest.mark.parametrize("wrap", [lambda linear: linear, Scaled])
@pytest.mark.parametrize("time_step", [None, 0.5])
def test_a_module_in_single_precision_is_the_same_model_as_its_formula(name, wrap, time_step):
    linear = torch.nn.Linear(2, 2, bias=False)
    linear.weight.data = torch.tensor([[-0.25, 1.0], [-1.0, 0.125]])
    states = {"a": normal(1.0, 0.5), "b": normal(0.0, 0.5)}
    formula = da.Model(lambda t, x, p: {"a": x.b - x.a / 4, "b": x.b / 8 - x.a}, states, time_step=time_step)
    observations = da.simulate(formula, {"a": da.Sensor("a", 0.2)}, [0.5, 1.0, 2.0])
    results = [
        da.assimilate(model, observations, configured(name, 50)).to_xarray()
        for model in (formula, da.Model(wrap(linear), states, time_step=time_step))
    ]
    np.testing.assert_allclose(results[1].analysis_mean, results[0].analysis_mean, atol=1e-4)
    assert linear.weight.dtype == torch.float32


@pytest.mark.slow
@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.parametrize("noise", [{}, {"h": 0.1}])
def test_the_ekf_takes_differences_of_a_function_that_goes_through_scipy(detached, noise):
    outflow = interp1d([-10.0, 10.0], [-3.0, 3.0])

    def tank(t, x, p):
        return {"h": p.inflow - torch.as_tensor(outflow(x.h.detach().numpy() if detached else x.h))}

    priors = {"h": normal(1.0, 0.3)}, {"inflow": normal(0.5, 0.2)}
    model = da.Model(tank, *priors, process_noise=noise)
    formula = da.Model(lambda t, x, p: {"h": p.inflow - 0.3 * x.h}, *priors, process_noise=noise)
    observations = da.simulate(formula, {"h": da.Sensor("h", 0.1)}, [1.0, 2.0, 3.0])
    exact = da.assimilate(formula, observations, da.filters.EKF()).to_xarray()
    for filter in (da.filters.EKF(), da.filters.UKF()):
        result = da.assimilate(model, observations, filter).to_xarray()
        np.testing.assert_allclose(result.analysis_mean, exact.analysis_mean, atol=1e-4)
        np.testing.assert_allclose(result.analysis_std, exact.analysis_std, atol=1e-4)


def test_a_log_uniform_prior_has_scipys_law_and_is_updated_by_its_logarithm():
    from scipy.stats import loguniform

    prior, reference = da.LogUniform(1e-3, 50.0), loguniform(1e-3, 50.0)
    points = torch.tensor([2e-3, 0.7, 31.0], dtype=torch.float64)
    np.testing.assert_allclose(prior.log_prob(points), reference.logpdf(points))
    np.testing.assert_allclose(prior.cdf(points), reference.cdf(points))
    np.testing.assert_allclose([prior.mean, prior.variance], reference.stats())
    model = da.Model(lambda t, x, p: {"a": 0.0}, {"a": 0.0}, {"k": prior})
    observations = da.read_observations(
        pd.DataFrame({"t": [0], "k": [0.3]}), {"k": da.Sensor("k", da.noise.LogNormal(0.1))}
    )
    estimate = da.assimilate(model, observations, da.filters.ETKF()).summary()["parameters"]["k"]
    assert (estimate["mean"], estimate["std"]) == pytest.approx((0.3015, 0.0302), rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counters": ["k"]}, "The counter 'k' is a parameter"),
        ({"counters": ["nwe"]}, "Did you mean 'new'"),
        ({"counters": {"new": 0}}, "period of the counter 'new'"),
        ({"counters": {"new": 1.5}, "time_step": 1.0}, "multiple of the time_step"),
        ({"counters": ["new"], "log_scale": ["new"]}, "cannot be in log_scale"),
        ({"time_step": 0}, "time_step must be"),
        ({"per_group": ["q"]}, "Unknown variable in per_group"),
        ({"process_noise": {"x": "q"}}, "Unknown parameter for the process noise of 'x'"),
        ({"states": {"x": lambda p: p.kk, "new": 0.0}}, "The start of 'x' .* there is no 'kk'"),
        ({"states": {"x": lambda p: normal(p.k, 1.0), "new": 0.0}}, "returned a distribution"),
    ],
)
def test_a_misposed_model_is_refused(options, message):
    with pytest.raises(da.InputError, match=message):
        da.Model(decay, **{"states": {"x": 1.0, "new": 0.0}, "parameters": {"k": normal(0.0, 1.0)}, **options})
