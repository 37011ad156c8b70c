"""The learned filter's arithmetic, against NumPy and SciPy."""

import numpy as np
import pytest
import torch
from problems import DRIFT, normal, oscillator, sensors
from scipy import integrate, stats
from scipy.linalg import expm, polar

import torchda as da
from torchda.filters.learned.network import kalman_step, tapers
from torchda.filters.learned.sites import Sites
from torchda.infer.training.episodes import MOST_GAIN, forecast_with_gradients
from torchda.infer.training.module import ADAM_RMS, MuonAndAdam, interval_score, normal_crps
from torchda.run.setup import Setup
from torchda.solve.integrator import Interval

ETKF = da.filters.ETKF(6)


def context_of(model, sensors, fused=False):
    integrator = da.Integrator("rk4", 0.01, fused=fused)
    place = {"device": torch.device("cpu"), "dtype": torch.float64}
    setup = Setup(model=model, sensors=sensors, inputs={}, filter=ETKF, integrator=integrator, runs=2, seed=0, **place)
    return setup.context(0.0, 1e9, grouped=False)


def sites_of(states, sensors, parameters=None, **options):
    model = da.Model(lambda t, x, p: {name: -getattr(x, name) for name in states}, states, parameters or {}, **options)
    return Sites.of(context_of(model, sensors).sensors)


def centred(*shape):
    values = np.random.default_rng(shape).normal(size=shape)
    return values - values.mean(0)


def test_the_kalman_step_has_the_textbook_mean_and_covariance():
    anomalies, innovation = centred(12, 5), np.array([0.3, -1.0, 2.0])
    predicted = anomalies @ centred(5, 3)
    step = kalman_step(*(torch.tensor(own)[None] for own in (anomalies, predicted, innovation[None])), None)
    cross = anomalies.T @ predicted / 11
    gain = cross @ np.linalg.inv(np.cov(predicted.T) + np.eye(3))
    np.testing.assert_allclose(step.increment[0, 0], gain @ innovation)
    np.testing.assert_allclose(np.cov(step.anomalies[0].T), np.cov(anomalies.T) - gain @ cross.T, atol=1e-12)


@pytest.mark.parametrize("radius", [0.5, 4.0, 30.0])
def test_a_taper_around_a_ring_is_a_correlation(radius):
    sites = sites_of({"x": normal(np.zeros(20), 1.0)}, {"x": da.Sensor("x", 1.0)}, period=20)
    taper = tapers(sites.distances, torch.tensor(radius))[:, 20:].double()
    assert (taper.diagonal() == 1).all() and taper[0, 1] == pytest.approx(float(taper[0, 19]))
    assert np.linalg.eigvalsh(taper).min() > -1e-5


@pytest.mark.parametrize("period, first", [(20, [18, 19, 0, 1, 2]), (None, [20, 20, 0, 1, 2])])
def test_a_convolution_wraps_only_around_a_ring(period, first):
    sites = sites_of({"x": normal(np.zeros(20), 1.0)}, {"x": da.Sensor("x[::4]", 1.0)}, period=period)
    assert sites.neighbours[0].tolist() == first
    assert sites.columns[..., 0].nonzero().tolist() == [[column, 4 * column] for column in range(5)]


def test_fields_on_a_grid_and_a_parameter_are_channels():
    field = normal(np.zeros((4, 6)), 1.0)
    sites = sites_of({"u": field, "v": field}, {"v": da.Sensor("v[1,2]", 1.0)}, {"k": normal(0.0, 1.0)})
    values = torch.arange(49.0)
    assert sites.of_variables(values)[8].tolist() == [8, 32, 48]
    torch.testing.assert_close(sites.to_variables(sites.of_variables(values)), values)
    assert sites.neighbours[8].tolist() == np.arange(24).reshape(4, 6)[:3, 1:4].ravel().tolist()


def test_a_small_model_is_one_site():
    sites = Sites.of(context_of(oscillator(), sensors()).sensors)
    assert (sites.count, sites.channels, sites.localised) == (1, 3, False)


@pytest.mark.parametrize("fused", [True, False], ids=["differences", "autograd"])
def test_a_gradient_goes_back_along_the_flow_and_does_not_grow(fused):
    context = context_of(oscillator(), sensors(), fused)
    belief = ETKF.start(context)
    start, pull = belief.values.requires_grad_(), torch.tensor(centred(2, 6, 3))
    end = forecast_with_gradients(ETKF, belief, Interval(0.0, 0.5), context).values
    (end * pull).sum().backward()
    exact = pull.numpy() @ expm(0.5 * DRIFT)
    for run in range(2):
        before, after = (values[run].detach().std(0).numpy() for values in (start, end))
        share = min(1, MOST_GAIN * np.linalg.norm(pull[run].numpy() * after) / np.linalg.norm(exact[run] * before))
        np.testing.assert_allclose(start.grad[run], share * exact[run], atol=1e-6)


@pytest.mark.parametrize("error, spread", [(0.0, 1.0), (1.5, 0.4), (-0.2, 3.0)])
def test_the_crps_is_its_integral(error, spread):
    law = stats.norm(error, spread)
    exact = integrate.quad(lambda x: law.cdf(x) ** 2, -30, 0)[0] + integrate.quad(lambda x: law.sf(x) ** 2, 0, 30)[0]
    assert float(normal_crps(torch.tensor(error), torch.tensor(spread))) == pytest.approx(exact, rel=1e-5)


def test_the_interval_score_is_least_for_the_true_spread():
    rng = np.random.default_rng(0)
    members, truths = stats.norm.ppf(np.arange(1, 100) / 100), rng.normal(size=(20000, 1))
    scores = {scale: interval_score(torch.tensor(scale * members - truths)).mean() for scale in (0.8, 1.0, 1.25)}
    assert min(scores, key=scores.get) == 1.0


def test_a_matrix_steps_along_the_orthogonal_factor_of_its_gradient():
    matrix, bias, gradient = torch.zeros(9, 4), torch.zeros(3), centred(9, 4)
    matrix.grad, bias.grad = torch.tensor(gradient).float(), torch.tensor([2.0, -0.1, 5.0])
    optimizer = MuonAndAdam([matrix], [bias])
    optimizer.step()
    np.testing.assert_allclose(matrix / optimizer.rate, -ADAM_RMS * 3 * polar(gradient)[0], atol=1e-4)
    np.testing.assert_allclose(bias / optimizer.rate, [-1, 1, -1], atol=1e-4)
