"""Tells whether another user could have put something into a folder of the cache."""

import os
import stat
import sys
import warnings
from functools import cache
from pathlib import Path

from torchda.errors import AssimilationWarning


def is_private(folder: Path, prefix: str) -> bool:
    """Whether only this user can write the folder, its files whose names begin with `prefix`, and the folders above it.

    Warns if not. Windows has no such modes, and keeps a user's own folders from the others.
    """
    if sys.platform == "win32":
        return True
    folder = folder.resolve()
    # In a sticky folder such as /tmp, others can add entries but not replace this user's.
    above = {path: 0 if path.stat().st_mode & stat.S_ISVTX else stat.S_IWGRP | stat.S_IWOTH for path in folder.parents}
    # The files get their mode from the umask, which may let a group write that cannot enter the folder.
    writing = stat.S_IWOTH | (stat.S_IWGRP if folder.stat().st_mode & stat.S_IXGRP else 0)
    inside = {path: writing for path in folder.glob(f"{prefix}*") if ".tmp." not in path.name}
    for path, forbidden in (above | {folder: stat.S_IWGRP | stat.S_IWOTH} | inside).items():
        if _others_can_write(path, forbidden):
            _warn(path)
            return False
    return True


def _others_can_write(path: Path, forbidden: int) -> bool:
    status = path.stat()
    if status.st_uid not in (os.geteuid(), 0, Path("/").stat().st_uid):  # A container may show root as nobody.
        return True
    granted = status.st_mode & forbidden
    return bool(granted & stat.S_IWOTH) or bool(granted and not _is_own_group(status.st_gid))


def _is_own_group(number: int) -> bool:
    """Many systems give each user a group of the same name, and let that group write."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return False
    return group.gr_name == user and set(group.gr_mem) <= {user}


@cache
def _warn(path: Path) -> None:
    warnings.warn(
        f"Another user can write to {path}, so nothing is loaded from the cache there, and the start is slower. Set "
        "TORCHDA_CACHE (and NUMBA_CACHE_DIR, if you use it) to a folder that only you can write to.",
        AssimilationWarning,
        stacklevel=2,
    )
