"""Which kernel caches are loaded."""

import os
import sys
import warnings

import numba
import pytest

import torchda as da
from torchda.solve.kernels import cache

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sets POSIX modes")
SOURCE = cache.source_of() + "@entry\ndef twice(x):\n    return 2 * x\n"
STRANGER = 54321


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDA_CACHE", str(folder := tmp_path / "above" / "cache"))
    return folder


def is_loaded():
    """Asks for the kernel as a new process would."""
    kernel = cache.compile_kernel.__wrapped__(SOURCE, "twice", "int64(int64)")
    assert kernel(21) == 42
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize("umask", [0o022, 0o002])
def test_the_users_own_cache_is_loaded_also_below_a_sticky_folder(folder, umask):
    folder.parent.mkdir()
    folder.parent.chmod(0o1777)
    before = os.umask(umask)
    try:
        with warnings.catch_warnings(action="error"):
            assert [is_loaded(), is_loaded()] == [False, True]
    finally:
        os.umask(before)


@pytest.mark.parametrize("part", ["above", "above/cache", "above/cache/__pycache__", "above/cache/__pycache__/*.nbi"])
@pytest.mark.parametrize("how", ["all may write", "another group may write", "another owns it"])
def test_a_cache_that_another_user_can_write_is_not_loaded(tmp_path, folder, part, how):
    if how != "all may write" and os.geteuid():
        pytest.skip("only root can give a file away")
    is_loaded()
    (folder / "__pycache__").chmod(0o755)
    (path,) = tmp_path.glob(part)
    path.chmod({"all may write": 0o777, "another group may write": 0o775}.get(how, 0o755))
    os.chown(path, STRANGER if how == "another owns it" else -1, STRANGER if "group" in how else -1)
    with pytest.warns(da.AssimilationWarning, match="Another user can write.*TORCHDA_CACHE"):
        assert not is_loaded()


def test_numbas_own_choice_of_folder_is_held_to_the_same_rule(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "numba"))
    assert [is_loaded(), is_loaded()] == [False, True]
    (tmp_path / "numba").chmod(0o777)
    with pytest.warns(da.AssimilationWarning, match="NUMBA_CACHE_DIR"):
        assert not is_loaded()


def test_nodes_with_different_processors_share_no_kernel_file(folder, monkeypatch):
    for processor in ("haswell", "znver3", "haswell"):
        monkeypatch.setattr("llvmlite.binding.get_host_cpu_name", lambda name=processor: name)
        is_loaded()
    assert len(list(folder.glob("*.py"))) == 2
