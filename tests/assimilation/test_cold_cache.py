"""What is compiled, and what is waited for, on a machine that has no kernel yet."""

import os
import subprocess
import sys

import pytest
from problems import ROOT

SCRIPT = """
import time
import numpy as np, torch, torchda as da
from problems import oscillator, sensors
from torchda.solve.kernels import background, cache

def compiled():
    return len(list(cache.folder().glob("**/*.nbc")))

def estimates(live, rows):
    return torch.stack([live.step(0.1 * row, {"a": np.cos(0.1 * row)}).mean for row in rows])

model, filter = oscillator(), da.filters.ETKF(10)
live, plain = (da.Assimilator(model, sensors(), filter, integrator=da.Integrator(fused=way)) for way in ("auto", False))
first = estimates(live, range(3))
assert compiled() == 0 and torch.equal(first, estimates(plain, range(3)))

(order,) = background._ORDERED
while background.is_compiling(order):
    time.sleep(0.1)
record = da.simulate(model, sensors(), 0.1 * np.arange(150))
summary = da.assimilate(model, record, filter).summary()
assert compiled() == 1 and summary["forecast"]["path"] == "fused" and "not compiled yet" in summary["cycle"]["reason"]

torch.testing.assert_close(estimates(live, range(3, 6)), estimates(plain, range(3, 6)), rtol=0, atol=1e-5)
assert live._cycle.filter.forecaster(live._cycle.context).fused and len(background._ORDERED) == 2
list(background._ORDERED.values())[1].kill()
"""


@pytest.mark.slow
def test_live_steps_go_on_in_torch_while_their_kernels_are_compiled_and_a_short_record_compiles_no_cycle(tmp_path):
    environment = os.environ | {"TORCHDA_CACHE": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT / "tests")}
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
