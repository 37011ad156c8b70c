"""What the one step promises, and the pieces of linear algebra that it gained."""

import numpy as np
import pytest
import torch
from problems import RK4, configured, kalman, oscillator, table
from scipy.linalg import sqrtm

import torchda as da
from torchda.core.gain import series_analysis
from torchda.core.step import start, step
from torchda.filters.affine import AffineKalman
from torchda.run.cycle import first_context
from torchda.run.schedule import schedules_of
from torchda.run.setup import Setup


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["enkf", "particle", "ukf", "pctu"])
def test_a_step_changes_nothing_that_it_was_given_and_so_repeats(name):
    model, observations, filter = oscillator(process_noise={"a": 0.3}), table(), configured(name, 50)
    given = {"model": model, "sensors": observations.sensors, "inputs": {}, "filter": filter, "integrator": RK4}
    schedules = schedules_of(observations, None, None, 0.0, None)
    context = first_context(Setup(**given, runs=2, device=torch.device("cpu"), dtype=torch.float64), schedules)
    state, row = start(filter, context, context.rng), schedules[0].rows.row(1, context)
    before = [tensor.clone() for tensor in (*state.belief.tensors().values(), state.rng.get_state())]
    first, second = (step(filter, context, state, row)[0].belief.tensors() for _ in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close([*state.belief.tensors().values(), state.rng.get_state()], before, rtol=0, atol=0)
    assert not all(torch.equal(first[name], tensor) for name, tensor in state.belief.tensors().items())


@pytest.mark.parametrize("spread", [0.0, 0.05, 0.5, 1.5, 30.0, 1e7])
@pytest.mark.parametrize(("members", "columns"), [(12, 5), (5, 12)])
def test_the_series_gives_the_symmetric_square_root_update(members, columns, spread):
    rng = np.random.default_rng(0)
    anomalies, predicted = (rng.normal(size=(members, width)) for width in (2, columns))
    anomalies, predicted = anomalies - anomalies.mean(0), spread * (predicted - predicted.mean(0))
    innovation = rng.normal(size=(1, columns))
    left, values, right = np.linalg.svd(predicted)
    values = np.where(values > 1e-12 * values.max(), values, 0.0)
    rank, shares = len(values), np.ones(members)
    shares[:rank] = (1 + values**2 / (members - 1)) ** -0.5
    weights = innovation @ right[:rank].T * (values / (values**2 + members - 1)) @ left[:, :rank].T
    expected = (left * shares @ left.T + weights) @ anomalies
    if spread < 100:
        transform = np.linalg.inv(sqrtm(np.eye(members) + predicted @ predicted.T / (members - 1)))
        np.testing.assert_allclose(left * shares @ left.T, transform, atol=1e-10)
    found = series_analysis(*(torch.from_numpy(own)[None] for own in (anomalies, predicted, innovation)))
    np.testing.assert_allclose(found[0], expected, atol=1e-9 if spread < 100 else 1e-7)


def test_the_samplers_kalman_filter_is_an_ordinary_one():
    model = oscillator(process_noise={"a": 0.3, "k": 0.2})
    result = da.assimilate(model, table(), AffineKalman(), integrator=da.Integrator("rk4", 0.01), check=False)
    found, (mean, std, evidence) = result.to_xarray().isel(run=0), kalman(process=(0.3, 0, 0.2))
    np.testing.assert_allclose(found.analysis_mean, mean, atol=1e-6)
    np.testing.assert_allclose(found.analysis_upper, mean + 1.6448536 * std, atol=1e-6)
    assert found.log_evidence.sum() == pytest.approx(evidence, abs=1e-6)
