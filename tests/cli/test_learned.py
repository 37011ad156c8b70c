import json
import signal
import subprocess
import time

import pytest
import xarray as xr
from problems import ROOT, program_after

import torchda as da

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning"),
    pytest.mark.usefixtures("without_plots"),
]
PROBLEM = ("experiment=sakov_lorenz63", "filter=nn_learned", "observations.count=5", "burn_in=0")


@pytest.mark.slow
def test_it_trains_without_the_runs_seed_or_truth_and_says_how_to_reuse_the_weights(torchda, tmp_path, capsys):
    assert torchda(*PROBLEM, "filter.steps=3", "hydra.run.dir=first") is None
    assert "filter.weights=first/filter.npz" in capsys.readouterr().out
    assert torchda(*PROBLEM, "filter.weights=first/filter.npz", "hydra.run.dir=again") is None
    assert "trained now" not in capsys.readouterr().out
    xr.testing.assert_equal(*(xr.load_dataset(tmp_path / name / "results.nc") for name in ("first", "again")))

    assert torchda(*PROBLEM, "filter.steps=3", "seed=7", "observations.truth={x:2.0}", "hydra.run.dir=other") is None
    first, other = (da.filters.LearnedFilter.load(tmp_path / name / "filter.npz") for name in ("first", "other"))
    assert first.digest == other.digest
    error = torchda(*PROBLEM, "filter.weights=first/filter.npz", "observations.interval=0.1")
    assert "interval of 0.25, not 0.1" in error


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments, message",
    [
        ("filter.minutes=0", "filter.minutes"),
        ("filter.inflation=-1", "filter.inflation"),
        ("filter.weights=absent.npz", "Cannot read"),
        ("experiment=gpc_heat", "Use gpc_particle"),
        ("filter.devices=0", "filter.devices"),
    ],
)
def test_mistakes_are_refused_before_any_training(torchda, tmp_path, arguments, message):
    assert message in torchda("filter=nn_learned", arguments)
    assert not list(tmp_path.glob("logs/*"))


@pytest.mark.slow
def test_a_training_that_the_scheduler_ends_is_resumed(torchda, tmp_path):
    arguments = *PROBLEM, "filter.steps=40", "hydra.run.dir=out"
    saving_at_once = program_after("from torchda.api import train_saver; train_saver.CHECKPOINT_SECONDS = 0")
    with subprocess.Popen([*saving_at_once, *arguments], cwd=tmp_path, stderr=subprocess.PIPE, text=True) as job:
        while not (tmp_path / "out" / "training.npz").exists():
            assert job.poll() is None, job.stderr.read()
            time.sleep(0.05)
        job.send_signal(signal.SIGTERM)
        assert "resume=out" in job.stderr.read()
    assert job.returncode == 128 + signal.SIGTERM
    assert torchda("resume=out") is None
    assert da.filters.LearnedFilter.load(tmp_path / "out" / "filter.npz").report["steps"] == 40
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["failed_runs"] == 0


@pytest.mark.slow
def test_two_processes_train_a_network_of_ones_own_for_a_table_with_dates_and_inputs(torchda, tmp_path):
    (tmp_path / "own.py").write_text("from torch.nn import Linear\n")
    problem = f"experiment={ROOT / 'examples' / 'pump' / 'pump.yaml'}", "filter=nn_learned", "check=false"
    problem += "integrator=rk4", "integrator.step=0.5", "integrator.fused=false"
    own = f"filter.network={tmp_path / 'own.py'}:Linear"
    assert torchda(*problem, own, "filter.steps=3", "filter.devices=2", "hydra.run.dir=first") is None
    assert torchda(*problem, own, "filter.weights=first/filter.npz", "hydra.run.dir=again") is None
    xr.testing.assert_equal(*(xr.load_dataset(tmp_path / name / "results.nc") for name in ("first", "again")))
    assert "a network of your own" in torchda(*problem, "filter.weights=first/filter.npz")
