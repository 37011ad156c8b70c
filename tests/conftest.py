import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session", autouse=True)
def small_and_isolated(tmp_path_factory):
    """Kernels go to a cache of the tests' own, and tiny tensors gain nothing from threads."""
    os.environ["TORCHDA_CACHE"] = str(tmp_path_factory.mktemp("kernels"))
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
