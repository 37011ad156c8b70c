"""What `device=auto` takes on a machine with a GPU, and what happens when a GPU runs out of memory."""

from unittest import mock

import chain
import pytest
import torch
from problems import RK4, composed, oscillator, sensors, table
from second_device import DEVICE, needs_a_gpu, second_device

import torchda as da
from torchda.run import placement
from torchda.run.cycle import Cycle

pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")


class Stop(Exception):
    pass


@pytest.mark.parametrize(
    "command, expected",
    [
        ("experiment=sakov_lorenz63 filter=enkf observations.count=100", "cpu"),
        ("experiment=sakov_lorenz63 filter=enkf observations.count=100 filter.members=1000 runs=1000", "cuda"),
        ("model=lorenz63 filter=nn_enkf", "cpu"),
        ("model=lorenz63 filter=nn_enkf runs=100", "cuda"),
        ("model=lorenz96 filter=letkf observations.count=5", "cpu"),
        ("model=lorenz96 filter=letkf observations.count=5 model.size=1000 runs=100", "cuda"),
        ("experiment=lynx_hare filter=smc", "cpu"),
        ("experiment=lynx_hare filter=smc filter.members=65536", "cuda"),
    ],
)
def test_a_small_job_stays_on_the_cpu_and_a_large_one_does_not(command, expected, monkeypatch):
    build = composed(*command.split(), "runs=1")
    model, runs = build.model(), int((command.partition("runs=")[2]) or 1)
    observations = build.observations(model)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(placement, "device_named", mock.Mock(side_effect=Stop))
    with pytest.raises(Stop):
        da.assimilate(model, observations, build.filter(), integrator=build.integrator(), runs=runs, device="auto")
    placement.device_named.assert_called_once_with(expected)


def test_the_command_leaves_a_gpu_alone_for_a_small_job(torchda, without_plots, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert torchda("filter=etkf", "observations.count=1", "burn_in=0", "integrator.fused=false") is None
    assert capsys.readouterr().out.count("Device: cpu. A rough estimate") == 1


def test_a_random_map_stays_on_the_cpu_whatever_the_estimate(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(placement, "CPU_SECONDS", 1.0)
    options = {"start": 0, "device": "auto", "progress": True, "check": False}
    result = da.assimilate(chain.model(), chain.observations(), da.filters.ParticleFilter(64), **options)
    assert result.summary()["device"] == "cpu"
    assert "Device: cpu. Random maps have not been timed on a GPU" in capsys.readouterr().out


@pytest.mark.gpu
def test_the_run_takes_that_device_and_says_why(monkeypatch, capsys):
    def device():
        options = {"integrator": RK4, "device": "auto", "progress": True, "check": False}
        return da.assimilate(oscillator(), table(), da.filters.EnKF(16), **options).summary()["device"]

    usual = placement.device_named
    monkeypatch.setattr(placement, "device_named", lambda name: usual(name.replace("cuda", DEVICE)))
    monkeypatch.setattr(placement, "torch", mock.Mock(device=torch.device))  # It finds a GPU.
    with second_device():
        assert device() == "cpu"
        assert "Device: cpu. A rough estimate is 0.0 s on the CPU, and 4.0 s on the GPU." in capsys.readouterr().out
        monkeypatch.setattr(placement, "CPU_SECONDS", 1.0)
        assert device().startswith(DEVICE) and f"Device: {DEVICE}" in capsys.readouterr().out


@pytest.mark.parametrize(
    "error",
    [
        torch.cuda.OutOfMemoryError(),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("Triton Error [CUDA]: out of memory"),
    ],
    ids=["torch", "cuBLAS", "Triton"],
)
def test_whatever_runs_out_of_memory_the_refusal_is_clear(error, monkeypatch, tmp_path):
    model, filter, options = oscillator(), da.filters.EnKF(16), {"integrator": RK4}
    options |= {"checkpoint": tmp_path / "run.npz", "checkpoint_seconds": 0.0, "check": False}
    live = da.Assimilator(model, sensors(), filter, integrator=RK4)

    def interrupted(cycle, *given, advance=Cycle.advance):
        if cycle.rows == 2:
            raise Stop
        advance(cycle, *given)

    with mock.patch.object(Cycle, "advance", interrupted), pytest.raises(Stop):
        da.assimilate(model, table(), filter, **options)
    assert options["checkpoint"].exists()  # So the batch can no longer be split.
    monkeypatch.setattr("torchda.solve.propagator.Propagator.__call__", mock.Mock(side_effect=error))
    for work in (
        lambda: da.assimilate(model, table(), filter, **options),
        lambda: live.step(0.5, {"a": 1.0}),
        lambda: da.train_filter(model, sensors(), interval=0.1, members=4, cycles=2, steps=2, integrator=RK4),
    ):
        with pytest.raises(da.InputError, match="ran out of memory. Lower"):
            work()
    monkeypatch.undo()
    assert live.step(0.5, {"a": 1.0}).mean.isfinite().all()


@pytest.mark.gpu
@needs_a_gpu
def test_runs_that_do_not_fit_a_real_gpu_are_done_in_parts():
    options = {"integrator": RK4, "runs": 16, "device": "cuda", "check": False}
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(
        (torch.cuda.memory_reserved() + 6e8) / torch.cuda.get_device_properties(0).total_memory
    )
    try:
        summary = da.assimilate(oscillator(), table(), da.filters.EnKF(200_000), **options).summary()
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert summary["complete"] and not summary["failed_runs"] and summary["runs_at_once"] < summary["runs"] == 16
