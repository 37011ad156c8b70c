"""What the processes of a run assume of torch, SLURM and each other. tests/distributed starts real ones."""

import os
import signal
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import psutil
import pytest
import torch

import torchda as da
from torchda.cli import loopback, worker
from torchda.cli.launch import free_port
from torchda.run.processes import orders, seal, team


@pytest.fixture(autouse=True)
def environment(tmp_path):
    with mock.patch.dict(os.environ, XDG_CONFIG_HOME=str(tmp_path)):
        os.environ.pop("TORCHDA_KEY", None)
        yield


def test_the_store_of_a_run_on_one_node_listens_only_on_the_loopback():
    os.environ["MASTER_PORT"] = str(port := free_port())
    store = loopback.on_the_loopback(0, 1)
    store.set("key", "value")
    own = [own for own in psutil.Process().net_connections() if own.status == psutil.CONN_LISTEN]
    assert [(each.family, each.laddr.ip) for each in own if each.laddr.port == port] == [(socket.AF_INET, "127.0.0.1")]


def met():
    """The seals of two processes, for which threads stand in."""
    sent, barrier = [b"", b""], threading.Barrier(2, timeout=60)

    def join(rank):
        def everywhere(own):
            sent[rank] = own
            barrier.wait()
            received = list(sent)
            barrier.wait()
            return received

        return seal.Seal(rank, everywhere)

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(join, range(2)))


def wire(own_seal, order):
    """What a leader broadcasts."""
    sent = []
    orders.send(SimpleNamespace(seal=own_seal, broadcast=lambda values: sent.append(values.clone())), order, {})
    return sent


def received(own_seal, sent):
    parts = iter(sent)
    return orders.receive(SimpleNamespace(seal=own_seal, broadcast=lambda values: values.copy_(next(parts))), {})


def test_only_this_runs_orders_are_unpickled_and_each_once(tmp_path, monkeypatch):
    (leader, peer), (of_another_run, _) = met(), met()
    assert (tmp_path / "torchda" / "key").stat().st_mode & 0o077 == 0
    assert received(peer, first := wire(leader, "go on")) == "go on"
    monkeypatch.setattr(orders, "_Unpacker", lambda *given: pytest.fail("It was unpickled."))
    for own_seal, sent in ((peer, first), (met()[1], wire(of_another_run, "go on"))):
        with pytest.raises(da.InputError, match="did not come from this run's leader"):
            received(own_seal, sent)


def test_a_process_with_another_key_cannot_join(monkeypatch):
    monkeypatch.setattr(seal, "_key", mock.Mock(side_effect=[b"ours", b"theirs"]))
    with pytest.raises(da.InputError, match="does not have the key.*TORCHDA_KEY"):
        met()


@pytest.mark.parametrize("visible, shared, index", [(4, False, 2), (1, False, 0), (1, True, None), (0, False, None)])
def test_a_task_takes_the_gpu_that_it_is_shown(monkeypatch, visible, shared, index):
    """It is the third of a node's four. With --gpus-per-task=1 it sees only its own."""
    monkeypatch.setattr(team, "dist", mock.Mock())
    monkeypatch.setattr(team, "Seal", mock.Mock())
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    monkeypatch.setattr(torch.cuda, "set_device", chosen := mock.Mock())
    monkeypatch.setattr(torch, "zeros", mock.Mock())
    own = team.Team((2, 4))
    own.sum = mock.Mock(side_effect=RuntimeError("Duplicate GPU detected") if shared else None)
    if index is None:
        with pytest.raises(da.InputError, match="need a GPU each"):
            own.take_device("cuda")
    else:
        own.take_device("cuda")
        chosen.assert_called_once_with(torch.device("cuda", index))


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["the file", "Ctrl-C"])
def test_a_job_that_is_not_forked_saves_and_ends_its_sweep(torchda, monkeypatch, without_plots, stop):
    def sensor(t, x, p):
        if float(t) == 2 and Path("out/0/checkpoint.npz").exists() and not stopped:
            stopped.append(True)
            if stop == "Ctrl-C":
                signal.raise_signal(signal.SIGINT)
            else:
                watched[0].stop.touch()
                time.sleep(1)  # Ten looks at the file.
        return x.x

    watched, stopped, run = [], [], worker.Worker.run
    monkeypatch.setattr(worker.Worker, "run", lambda self, folder: watched.append(self) or run(self, folder))
    monkeypatch.setattr(worker, "sys", SimpleNamespace(**vars(sys) | {"platform": "darwin"}))
    monkeypatch.setitem(sys.modules, "gauge", SimpleNamespace(sensor=sensor))
    job = "filter=free", "filter.members=2", "integrator.fused=false", "integrator.step=0.1", "model=lorenz84"
    job += "observations.sensors.x.measures=gauge:sensor", "observations.interval=1", "observations.count=4"
    assert torchda("-m", *job, "burn_in=0", "seed=0,1", "hydra.sweep.dir=out")
    assert da.load_result("out/0").to_xarray().sizes["time"] == 2
    assert not Path("out/1/checkpoint.npz").exists()
