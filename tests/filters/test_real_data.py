"""The two real data sets against their published posteriors."""

import json

import pytest

FLU = {"beta": (1.671, 0.027), "gamma": (0.445, 0.017)}
LYNX = {"alpha": (0.547, 0.063), "beta": (0.0277, 0.0042), "gamma": (0.800, 0.089), "delta": (0.0241, 0.0035)}


@pytest.fixture
def estimates(torchda, tmp_path):
    def run(*arguments):
        assert torchda(*arguments, "check=false", "hydra.run.dir=out") is None
        return json.loads((tmp_path / "out" / "summary.json").read_text())["parameters"]

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    "filter, beta, gamma", [("nn_enkf", 0.12, 0.02), ("nn_transport", 0.04, 0.01), ("esmda", 0.03, 0.01)]
)
def test_school_flu(estimates, filter, beta, gamma):
    found = estimates("experiment=school_flu", f"filter={filter}")
    assert found["beta"]["mean"] == pytest.approx(FLU["beta"][0], abs=beta)
    assert found["gamma"]["mean"] == pytest.approx(FLU["gamma"][0], abs=gamma)


@pytest.mark.slow
def test_lynx_hare(estimates):
    found = estimates("experiment=lynx_hare", "filter=nn_enkf")
    for name, (mean, std) in LYNX.items():
        assert found[name]["mean"] == pytest.approx(mean, abs=1.25 * std)
        assert 0.7 < found[name]["std"] / std < 1.4
