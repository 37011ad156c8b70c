"""A result says whether it is exact, checked or unfinished, and what speaks against it is a warning."""

import signal

import numpy as np
import pandas as pd
import pytest
from torch.distributions import Normal, Uniform

import torchda as da
from torchda.io.terminal import print_summary
from torchda.run.sampling import Sampling

F = da.filters
TIMES = np.arange(1.0, 61.0)
NOISE = np.random.default_rng(0).standard_normal(60)
NO_TIME = 1e-9  # For the check.
pytestmark = pytest.mark.filterwarnings("ignore::torchda.AssimilationWarning")


def growth(t, x, p):
    return {"n": x.n + p.rate * x.n * (1 - x.n / 100)}


def grown(rate, start=1.0):
    course = [start]
    for _ in TIMES:
        course.append(course[-1] + rate * course[-1] * (1 - course[-1] / 100))
    return np.array(course[1:])


def fitted(filter, values, start=1.0, rate=None, noise=1.0, **options):
    model = da.Model(growth, {"n": start}, {"rate": rate or Normal(0.2, 0.002)}, time_step=1.0)
    observations = da.read_observations(pd.DataFrame({"t": TIMES, "n": values}), {"n": da.Sensor("n", noise)})
    return da.assimilate(model, observations, filter, start=0, **options)


def level(filter, values, **options):
    model = da.Model(lambda t, x, p: {"n": x.n}, {"n": Normal(0.0, 3.0)}, time_step=1.0, **options)
    observations = da.read_observations(pd.DataFrame({"t": TIMES, "n": values}), {"n": da.Sensor("n", 1.0)})
    return da.assimilate(model, observations, filter)


def everywhere(result, capsys):
    """The summary's sentence, the text, the notebook's table, and the command's closing lines."""
    capsys.readouterr()
    print_summary(result.summary())
    return result.summary()["accuracy"], repr(result), result._repr_html_(), capsys.readouterr().out


def warned(result):
    return " ".join(warning["message"] for warning in result.summary()["warnings"])


@pytest.mark.parametrize(
    ("check", "words"), [(False, "approximate and unchecked"), ("auto", "approximate. Check: agrees")]
)
def test_a_named_filter_is_called_approximate(check, words, capsys):
    result = fitted(F.UKF(), grown(0.2) + NOISE, check=check)
    assert all(words in text for text in everywhere(result, capsys))
    assert result.summary()["exact"] is False and not warned(result)


@pytest.mark.parametrize(
    ("filter", "options", "exact"),
    [
        (F.UKF(), {}, True),
        (F.EKF(inflation=1.01), {}, False),
        (F.EKF(), {"bounds": {"n": (-1, None)}}, False),
        (F.ETKF(50), {}, False),
    ],
)
def test_only_a_plain_kalman_filter_on_a_linear_gaussian_model_is_called_exact(filter, options, exact, capsys):
    result = level(filter, NOISE, **options)
    assert result.summary()["exact"] is exact
    assert all(("approximate" not in text) == exact for text in everywhere(result, capsys))


@pytest.mark.parametrize("start", [1.0, Normal(1.2, 0.2)])
def test_a_good_estimate_earns_no_doubt(start):
    result = fitted(F.UKF(), grown(0.2) + NOISE, start, check=NO_TIME)
    assert result.summary()["check"]["refit"]["median_chi2"] < 1.5 and not warned(result)


def test_an_estimate_that_fails_when_run_again_is_warned_of():
    with pytest.warns(da.AssimilationWarning, match="from the start, the estimate does not fit"):
        result = fitted(F.UKF(inflation=1.3), grown(0.2) + NOISE, check=NO_TIME)
    assert "Warning: Run again from the start" in repr(result)


def test_draws_that_fit_far_worse_than_the_best_are_warned_of():
    result = fitted(F.UKF(inflation=1.3), grown(0.2) + NOISE, noise=da.noise.StudentT(1.0, 4), check=NO_TIME)
    assert "most draws fit far worse than the best" in warned(result)


@pytest.mark.parametrize(
    ("values", "words"),
    [(1.5 * np.sin(TIMES / 3), "keep their sign"), (np.where(TIMES % 20 == 0, 9.0, NOISE), "too large")],
)
def test_innovations_that_raise_no_alarm_on_the_way_are_judged_as_a_whole(values, words):
    assert words in warned(level(F.ETKF(50), values))


def test_data_without_noise_are_no_pattern():
    assert not warned(level(F.ETKF(50), np.full(60, 2.0)))


def test_an_interrupted_sampler_has_no_estimate_yet(tmp_path, monkeypatch, capsys):
    advance = Sampling.advance
    monkeypatch.setattr(Sampling, "advance", lambda self: (advance(self), signal.raise_signal(signal.SIGINT)))
    with pytest.raises(da.Interrupted) as stop:
        fitted(None, grown(0.2) + NOISE, rate=Uniform(0.0, 1.0), checkpoint=tmp_path / "run.npz")
    summary = stop.value.result.summary()
    assert summary["parameters"] == {"rate": {"mean": None, "std": None}} and not summary["uninformed"]
    assert all("no estimate yet" in text and "rate" not in text for text in everywhere(stop.value.result, capsys))
