"""How often the host waits for the simulated device."""

import warnings

import pytest
import torch
from devices.test_devices import problem
from devices.test_second_device import all_laws, plain
from problems import RK4, ROOT, configured
from second_device import without_a_gpu
from simulated_device import DEVICE, simulated

import torchda as da
from torchda.algebra import cholesky

pytestmark = [without_a_gpu, pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")]


@pytest.mark.slow
@pytest.mark.parametrize("arguments", ["filter=nn_enkf training.steps=20", "filter=enkf integrator=rk4"])
def test_the_host_waits_at_most_six_times_in_a_row(arguments, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr("torchda.io.plots.figures", lambda *arguments: [])
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    from device_counts import counts_by_row

    monkeypatch.setattr("torchda.run.recorder.PENDING_VALUES", 0)  # So each row also fetches its record.
    rows = counts_by_row(f"{arguments} model=lorenz63 observations.interval=0.03", 2)
    assert len(rows) == 2 and all(0 < row.waits.total() <= 6 for row in rows), rows[-1].waits


def waits_of(run):
    with simulated() as counts:
        run(device=DEVICE)
    return counts.waits.total()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["etkf", "ekf", "pctu", "daho", "gpc_particle"])
def test_more_integration_steps_make_the_host_wait_no_more_often(name):
    few, many = (waits_of(problem(name, {}, step, members=32)) for step in (0.2, 0.1))
    assert 0 < many <= few


@pytest.mark.slow
def test_nor_do_more_training_steps():
    trainings = (da.Training(layers=(8,), steps=steps) for steps in (2, 6))
    few, many = (waits_of(problem("nn_transport", {"training": training}, 0.2, members=64)) for training in trainings)
    assert 0 < many <= few


@pytest.mark.slow
def test_the_neural_update_itself_never_waits():
    with simulated() as counts:
        problem("nn_enkf", {"training": da.Training(steps=4)}, 0.2, members=64)(device=DEVICE)
    assert counts.operations["_fused_adam"] >= 4
    assert not [place for place in counts.waits if place.startswith("neural/")], counts.waits


@pytest.mark.parametrize("name", ["enkf", "particle"])
def test_noise_laws_add_no_wait(name):
    def waits(observations):
        filter = configured(name, 32, **({"resample_below": 0} if name == "particle" else {}))
        with simulated() as counts:
            da.assimilate(plain(), observations, filter, integrator=RK4, device=DEVICE, check=False)
        return counts.waits

    more = waits(all_laws(4, censored=False)) - waits(all_laws(2, censored=False))
    assert 0 < more.total() <= 2 * 5, more


def test_a_singular_matrix_is_factorised_without_a_wait():
    matrices = torch.tensor(
        [[[4.0, 2.0], [2.0, 2.0]], [[1e-6, 1.0], [1.0, 1e6]], [[0.0, 0.0], [0.0, 1.0]], [[1.0, 9.0], [9.0, 1.0]]]
    ).double()
    matrices[1, 0, 0] = (1 - 1e-9) * 1e-6
    with simulated() as counts:
        roots = cholesky(matrices.to(DEVICE, non_blocking=True))
        assert not counts.waits
        roots = roots.cpu()
    torch.testing.assert_close(roots[:3] @ roots[:3].mT, matrices[:3], rtol=1e-7, atol=1e-100)
    assert torch.equal(roots[0], torch.linalg.cholesky(matrices[0])) and roots[3].isnan().all()
