import resource

import psutil
import pytest
import torch

from torchda import InputError, limits


@pytest.mark.parametrize(
    "variables, allowed",
    [
        ({"SLURM_MEM_PER_NODE": "100"}, 100),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "4"}, 200),
        ({"SLURM_MEM_PER_NODE": "100", "TORCHDA_JOBS_AT_ONCE": "4"}, 25),
    ],
)
def test_a_job_gets_its_share_of_the_allocation(monkeypatch, variables, allowed):
    monkeypatch.setattr("os.environ", variables)
    limits.require_memory(allowed * 2**20, "This", "Ask for less.")
    with pytest.raises(InputError, match="Ask for less"):
        limits.require_memory(allowed * 2**20 + 1, "This", "Ask for less.")


@pytest.mark.parametrize(
    "membership, files",
    [
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max"}),
        ("3:cpu:/\n4:memory:/hidden/step", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_the_limit_of_any_enclosing_cgroup_holds(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    found = limits._cgroup_limits(tmp_path / "cgroup", tmp_path)
    monkeypatch.setattr(limits, "_cgroup_limits", lambda: found)
    assert limits.memory_allowance() == 5000


@pytest.mark.slow
@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_work_beyond_a_ulimit_is_refused_before_it_starts(kind, torchda):
    before, used = resource.getrlimit(kind), psutil.Process().memory_info()
    resource.setrlimit(kind, ((used.vms if kind == resource.RLIMIT_AS else used.data) + 10**9, before[1]))
    try:
        message = torchda("filter=enkf", "filter.members=5000000", "integrator.fused=false")
    finally:
        resource.setrlimit(kind, before)
    assert "5000000 members" in message and "Lower runs or filter.members" in message


def test_an_allocation_that_fails_all_the_same_is_a_short_error():
    with pytest.raises(InputError, match="out of memory. Ask for less"), limits.out_of_memory_refused("Ask for less."):
        torch.empty(2**50)
