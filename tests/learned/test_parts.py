"""The learned filter's arithmetic, against NumPy and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import normal, oscillator, sensors
from scipy import integrate, ndimage, stats
from scipy.linalg import cholesky, polar

import torchda as da
from torchda.core.ensemble import central_interval
from torchda.filters.learned.kalman import Patchwork, kalman_step
from torchda.filters.learned.network import MEMORY, Block, Design, UpdateNetwork
from torchda.filters.learned.sites import Entrance, Sites
from torchda.filters.learned.update import Evidence, Update
from torchda.infer.training.episodes import Episode
from torchda.infer.training.lessons import Lessons, Store, interval_score, mirrored, normal_crps, targets_of
from torchda.infer.training.optimiser import ADAM_RMS, MuonAndAdam
from torchda.infer.training.scene import Scene, Timetable
from torchda.run.setup import Setup

ETKF = da.filters.ETKF(6)


def context_of(model, sensors, fused=False):
    integrator = da.Integrator("rk4", 0.01, fused=fused)
    place = {"device": torch.device("cpu"), "dtype": torch.float64}
    setup = Setup(model=model, sensors=sensors, inputs={}, filter=ETKF, integrator=integrator, runs=2, seed=0, **place)
    return setup.context(0.0, 1e9, grouped=False)


def still(states, sensors, parameters=None, **options):
    model = da.Model(lambda t, x, p: {name: -getattr(x, name) for name in states}, states, parameters or {}, **options)
    return context_of(model, sensors)


def sites_of(*given, **options):
    return Sites.of(still(*given, **options).sensors)


def stepped(anomalies, predicted, innovation, patches=None, radius=1.0):
    given = (torch.tensor(own) for own in (anomalies[None, None], predicted[None], innovation[None, None]))
    step = kalman_step(*given, patches, torch.tensor(radius))
    return step.increment.flatten().numpy(), step.anomalies[0, 0].numpy(), step.weights.flatten().numpy()


def centred(*shape):
    values = np.random.default_rng(shape).normal(size=shape)
    return values - values.mean(0)


def test_the_kalman_step_has_the_textbook_mean_and_covariance():
    anomalies, innovation = centred(12, 5), np.array([0.3, -1.0, 2.0])
    predicted = anomalies @ centred(5, 3)
    increment, after, _ = stepped(anomalies, predicted, innovation)
    cross = anomalies.T @ predicted / 11
    gain = cross @ np.linalg.inv(np.cov(predicted.T) + np.eye(3))
    np.testing.assert_allclose(increment, gain @ innovation)
    np.testing.assert_allclose(np.cov(after.T), np.cov(anomalies.T) - gain @ cross.T, atol=1e-12)


@pytest.mark.parametrize("size, count, tolerance", [(20, 1, 1e-5), (600, 8, 1e-2)])
def test_patches_give_the_update_with_dense_tapered_covariances(size, count, tolerance):
    field, own = {"x": normal(np.zeros(size), 1.0)}, {"k": da.Sensor("k", 1.0), "x": da.Sensor("x[::2]", 1.0)}
    patches = Patchwork(still(field, own, {"k": normal(0.0, 1.0)}, period=size), None).at(2.0, None)
    anomalies, read = centred(8, size + 1), [size, *range(0, size, 2)]
    predicted, innovation = anomalies[:, read], centred(2, len(read))[0]
    chords = np.sin(np.pi * np.subtract.outer(read, np.arange(size + 1)) / size) * size / np.pi
    taper = np.exp(-(chords**2) / 8)
    taper[0], taper[1:, -1] = 1.0, taper[1:, :-1].mean(1)
    among = taper[:, read]
    among[0, 1:] = among[1:, 0] = 0.0
    cross, total = taper * (predicted.T @ anomalies) / 7, among * np.cov(predicted.T) + np.eye(len(read))
    root, weights = cholesky(total, lower=True), np.linalg.solve(total, innovation)
    after = anomalies - predicted @ np.linalg.inv(root + np.eye(len(read))).T @ np.linalg.solve(root, cross)
    assert len(patches.variables) == count
    found = stepped(anomalies, predicted, innovation, patches, 2.0)
    for own, exact in zip(found, (weights @ cross, after, weights), strict=True):
        np.testing.assert_allclose(own, exact, atol=tolerance)


def test_the_patches_tables_grow_with_the_grid_alone():
    def entries(side):
        context = still({"h": normal(np.zeros((side, side)), 1.0)}, {"h": da.Sensor("h[::2,::2]", 1.0)}, period=side)
        return Patchwork(context, None).at(1.0, None).distances.numel()

    assert entries(64) == 4 * entries(32)


@pytest.mark.parametrize("wraps", [(True,), (False,), (False, True), (True, False, True)])
def test_a_block_convolves_as_scipy_does(wraps):
    block, field = Block(1, wraps).double().requires_grad_(False), centred(*[5, 6, 4][: len(wraps)])
    widths = [(block.reach, block.reach) if own else (0, 0) for own in wraps]
    inner = tuple(slice(before, before + length) for (before, _), length in zip(widths, field.shape, strict=True))
    kernels = block.convolution.weight.reshape(2, *[2 * block.reach + 1] * len(wraps)).numpy()
    value, gate = (
        ndimage.correlate(np.pad(field, widths, "wrap"), kernel, mode="constant")[inner] + bias
        for kernel, bias in zip(kernels, block.convolution.bias.tolist(), strict=True)
    )
    exact = field + block.mixing.weight.item() * value * gate / (1 + np.exp(-gate)) + block.mixing.bias.item()
    np.testing.assert_allclose(block(torch.tensor(field)[None, ..., None])[0, ..., 0], exact, atol=1e-12)


def test_coarser_scales_carry_a_measurement_across_an_odd_grid():
    sites = sites_of({"h": normal(np.zeros((17, 9)), 1.0)}, {"h": da.Sensor("h[0,0]", 1.0)})

    def reaches(*design):
        network = UpdateNetwork(sites, torch.ones(2, 1), Design(*design))
        network.initialise(torch.Generator().manual_seed(0))
        inputs = torch.ones(1, sites.count, network.entry.in_features - MEMORY, requires_grad=True)
        network(inputs, torch.zeros(1, sites.count, MEMORY))[2][0, -1].sum().backward()
        return bool(inputs.grad[0, 0].any())

    assert reaches([4, 4, 4], [0, 2, 4]) and not reaches([4], [6])


def test_layers_another_grid_and_moving_sensors_find_their_sites():
    places = np.broadcast_to(np.arange(20.0)[:, None], (2, 20, 1))
    states = {"wind": normal(np.zeros((2, 20)), 1.0), "coarse": normal(np.zeros(4), 1.0)}
    own = {"ship": da.Sensor("coarse", 1.0, track="x", count=2), "wind": da.Sensor("wind[1,::10]", 1.0)}
    context = still(states, own, positions={"wind": places.copy(), "coarse": [2.0, 7.0, 12.0, 17.0]})
    sites = Sites.of(context.sensors)
    assert sites.variables[6].tolist() == [6, 26, 41] and sites.wraps == (False,)
    slots = Entrance(sites, context.sensors, context.empty()).slots(torch.tensor([[3.2], [15.9], [0.0], [10.0]]))
    entered = sites.of_columns(torch.tensor([[[1.0, 2.0, 3.0, 4.0]]]), slots)[0]
    assert entered[[3, 16, 0, 10], [1, 1, 0, 0]].tolist() == [1, 2, 3, 4] and entered.sum() == 10


def test_fields_on_a_grid_and_a_parameter_are_channels():
    field = normal(np.zeros((4, 6)), 1.0)
    sites = sites_of({"u": field, "v": field}, {"v": da.Sensor("v[1,2]", 1.0)}, {"k": normal(0.0, 1.0)})
    values = torch.arange(49.0)
    assert sites.of_variables(values)[8].tolist() == [8, 32, 48]
    torch.testing.assert_close(sites.to_variables(sites.of_variables(values)), values)


def test_a_small_model_is_one_site():
    sites = Sites.of(context_of(oscillator(), sensors()).sensors)
    assert (sites.count, sites.channels, sites.localised) == (1, 3, False)


def test_a_mirrored_lesson_is_that_of_the_opposite_error():
    context = still({"h": normal(np.zeros((8, 8)), 1.0)}, {"h": da.Sensor("h[::4,::4]", 1.0)})
    network = UpdateNetwork(sites := Sites.of(context.sensors), torch.ones(2, 1), Design([4, 4], [0, 1]))
    mean, error = torch.tensor(np.random.default_rng(0).normal(size=(2, 1, 1, 1, 64)))
    anomalies, read = torch.tensor(centred(5, 64))[None, None], context.sensors.variables
    where = Patchwork(context, None).at(2.0, None), Entrance(sites, context.sensors, mean).slots(None)
    yes, memory = torch.ones(1, 1, dtype=torch.bool), torch.zeros(1, 64, MEMORY)

    def lesson(sign):
        seen = sign * anomalies[:, 0][..., read], sign * error[:, 0][..., read], torch.ones(1, 1, 4)
        update = Update(network, Evidence(mean, sign * anomalies, mean, *seen, *where, torch.ones(1, 2), memory))
        targets = targets_of(update, mean + sign * error)
        return Lessons(update.inputs[:, None], targets[:, None], yes, yes, memory), update.signs

    with torch.no_grad():
        usual, signs = lesson(1)
        torch.testing.assert_close(mirrored(usual, yes[0], signs, sites), lesson(-1)[0])


def test_a_few_runs_of_a_training_lose_whole_stations():
    model = da.Model(
        lambda t, x, p: {"u": x.u, "v": x.v}, dict.fromkeys("uv", normal(np.zeros(40), 1.0)), time_step=1.0
    )
    context = replace(context_of(model, {name: da.Sensor(name, 1.0) for name in "uv"}), ids=range(1000))
    scene = Scene(context, Timetable(0.0, 1.0, missing=1e-6), 0)
    lost = Episode(ETKF, scene, 0, outages=True).advance().innovation.isnan()
    assert torch.equal(lost[:, :40], lost[:, 40:])
    assert float(lost.any(1).double().mean()) == pytest.approx(1 / 8, abs=0.04)
    assert not Episode(ETKF, scene, 0).advance().innovation.isnan().any()


def test_the_store_draws_from_its_latest_lessons():
    store = Store(most_bytes=3 * 5 * 2 * 2)
    for number in range(7):
        store.add(Lessons(*[torch.tensor([2.0 * number, 2.0 * number + 1])] * 5))
    assert store.drawn(200, torch.Generator().manual_seed(0)).inputs.unique().tolist() == list(range(8, 14))


@pytest.mark.parametrize("error, spread", [(0.0, 1.0), (1.5, 0.4), (-0.2, 3.0)])
def test_the_crps_is_its_integral(error, spread):
    law = stats.norm(error, spread)
    exact = integrate.quad(lambda x: law.cdf(x) ** 2, -30, 0)[0] + integrate.quad(lambda x: law.sf(x) ** 2, 0, 30)[0]
    assert float(normal_crps(torch.tensor(error), torch.tensor(spread))) == pytest.approx(exact, rel=1e-5)


def test_the_interval_score_is_least_for_the_true_spread():
    rng = np.random.default_rng(0)
    members, truths = stats.norm.ppf(np.arange(1, 100) / 100), rng.normal(size=(20000, 1))
    scores = {
        scale: interval_score(*central_interval(torch.tensor(scale * members - truths))).mean()
        for scale in (0.8, 1.0, 1.25)
    }
    assert min(scores, key=scores.get) == 1.0


def test_a_matrix_steps_along_the_orthogonal_factor_of_its_gradient():
    matrix, bias, gradient = torch.zeros(9, 4), torch.zeros(3), centred(9, 4)
    matrix.grad, bias.grad = torch.tensor(gradient).float(), torch.tensor([2.0, -0.1, 5.0])
    optimizer = MuonAndAdam([matrix], [bias], 0.0, torch.float32)
    optimizer.step()
    # Newton-Schulz steps keep the singular vectors, and bring the values near one.
    stretch = polar(gradient)[0].T @ matrix.numpy() / (-ADAM_RMS * 3 * optimizer.rate)
    np.testing.assert_allclose(polar(-matrix.numpy())[0], polar(gradient)[0], atol=1e-4)
    assert np.linalg.eigvalsh(stretch).min() > 0.68 and np.linalg.eigvalsh(stretch).max() < 1.21
    np.testing.assert_allclose(bias / optimizer.rate, [-1, 1, -1], atol=1e-4)
