import numpy as np
import pandas as pd
import pytest
from problems import EXACT, RK4, TIMES, VALUES, kalman, normal, oscillator, sensors, table

import torchda as da
from torchda.cli.compare import main
from torchda.io.comparison.folders import find
from torchda.io.comparison.ranking import compare
from torchda.io.comparison.tables import evidence_tables


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.setattr("torchda.io.plots.figures", lambda *_: [])

    def saved(name, model, observations, filter, more=None, **options):
        result = da.assimilate(model, observations, filter, **{"integrator": RK4, **options})
        da.Result(result.to_xarray(), result.summary() | (more or {})).save(tmp_path / name)

    return saved


def cells(folder):
    return [{e.folder.name: row for e, row in own.rows} for own in evidence_tables(compare(find([folder])))]


@pytest.mark.slow
def test_models_are_ranked_on_the_same_measurements(save, tmp_path, capsys):
    still = da.Model(lambda t, x, p: {"u": 0.0}, {"u": normal(0.0, 1.0)})
    frame = pd.DataFrame({"t": TIMES, "a": VALUES[:, 0], "b": VALUES[:, 1]})
    level = da.read_observations(frame, {"a": da.Sensor("u", 0.4), "b": da.Sensor("u", 0.6)})
    sampled = {
        "sampler": {"log_evidence_error": 0.05, "exact": True},
        "check": {"verdict": "differs", "reason": "Far."},
    }
    save("exact", oscillator(), table(), da.filters.EKF(), integrator=EXACT)
    save("still", still, level, da.filters.ParticleFilter(500), runs=3)
    save("sampled", still, level, da.filters.ParticleFilter(500), sampled)
    save("gated", oscillator(), table(), da.filters.EKF(), gate=0.3)
    save("other", oscillator(), table(values=VALUES + 1), da.filters.EKF())
    same, other = cells(tmp_path)
    assert same["exact"] == [f"{kalman()[2]:.2f}", "–", "best", "Gaussian approximation"]
    assert float(same["still"][2]) == pytest.approx(float(same["still"][0]) - kalman()[2], abs=0.011)
    assert 0 < float(same["still"][1]) < 0.3 and same["sampled"][1::2] == ["0.05", "sampler"]
    assert same["gated"][2] == "–" and list(other) == ["other"]
    main([str(tmp_path)])
    for text in (capsys.readouterr().out, (tmp_path / "comparison.html").read_text()):
        assert "differs" in text and "exact only for a linear model" in text and same["exact"][0] in text


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 2])
def test_groups_are_compared_and_censoring_tells_data_apart(save, tmp_path, every):
    for name, cell, filter in (("a", "0.2", da.filters.EKF()), ("b", "0.2", da.filters.UKF()), ("c", "<0.2", None)):
        times = [f"2024-03-0{day}" for day in (1, 2, 4, 1, 3)]
        frame = pd.DataFrame({"t": times, "a": ["1", "0.5", "", "1.2", cell], "b": 0.1, "who": list("AAABB")})
        observations = da.read_observations(frame, sensors(), group="who")
        save(name, oscillator(), observations, filter or da.filters.EKF(), record_every=every)
    assert [set(own) for own in cells(tmp_path)] == [{"a", "b"}, {"c"}]
    main([str(tmp_path)])


def subjects(who="BBBBAAAAA", **options):
    frame = pd.DataFrame({"t": [1, 2, 3, 4, 1, 2, 2.5, 4, 5], "a": VALUES[0, 0] + 0.1 * np.arange(9), "b": 0.1})
    return da.read_observations(frame.assign(who=list(who)).sort_values("t", kind="stable"), sensors(), **options)


@pytest.mark.slow
@pytest.mark.parametrize("twin", [False, True])
def test_groups_are_paired_however_they_are_thinned(save, tmp_path, twin):
    observations = subjects(group="who")
    if twin:
        observations = da.simulate(oscillator(), sensors(), observations, runs=2, integrator=RK4)
    for every in (1, 2, 3):
        save(str(every), oscillator(), observations, da.filters.EKF(), record_every=every)
    assert [len(group) for group in compare(find([tmp_path])).groups] == [3]


def test_a_pooled_model_is_a_rival_of_one_with_groups_and_other_groups_are_not_paired(save, tmp_path):
    save("grouped", oscillator(), subjects(group="who"), da.filters.EKF())
    save("pooled", oscillator(), subjects("A" * 9), da.filters.EKF())
    save("swapped", oscillator(), subjects("BBABAABAA", group="who"), da.filters.EKF())
    assert {"grouped", "pooled"} <= set(cells(tmp_path)[0])
    assert [len(group) for group in compare(find([tmp_path])).groups] == [1, 1, 1]
