"""Proves that an order comes from this run's leader. Orders are unpickled, and torch's connections check nobody."""

import hmac
import os
import secrets
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from torchda.errors import InputError

KEY = "TORCHDA_KEY"
LENGTH = 32  # The bytes of a signature.


class Seal:
    """Each signature holds for one order of one run, so that none can be played again.

    Args:
        rank: This process's number.
        everywhere: Sends its bytes to all processes, and gives those of each in turn.
    """

    def __init__(self, rank: int, everywhere: Callable[[bytes], list[bytes]]) -> None:
        self._secret = hmac.digest(_key(), b"".join(everywhere(secrets.token_bytes(LENGTH))), "sha256")
        self._orders = 0
        for other, proof in enumerate(everywhere(self._signature(b"process", rank))):
            if not hmac.compare_digest(proof, self._signature(b"process", other)):
                raise InputError(
                    f"Process {other} does not have the key of process {rank}. If the nodes share no home folder, "
                    f"copy {_key_file()} to each, or set {KEY} to the same long random text on all."
                )

    def sign(self, order: bytes) -> bytes:
        self._orders += 1
        return self._signature(b"order" + order, self._orders)

    def check(self, order: bytes, signature: bytes) -> None:
        if not hmac.compare_digest(signature, self.sign(order)):
            raise InputError("An order did not come from this run's leader. Run on a network that you can trust.")

    def _signature(self, text: bytes, number: int) -> bytes:
        return hmac.digest(self._secret, number.to_bytes(8) + text, "sha256")


def _key() -> bytes:
    """A command that starts the processes hands them one. Under torchrun they read the user's, made at first use."""
    if given := os.environ.get(KEY):
        return given.encode()
    path = _key_file()
    try:
        if not path.exists():
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=path.parent) as file, suppress(FileExistsError):
                print(secrets.token_hex(LENGTH), file=file, flush=True)
                os.link(file.name, path)  # Of processes that get here together, one wins.
        if sys.platform != "win32" and path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
            raise InputError(f"Other users may read the key {path}. Delete it, and torchda makes a new one.")
        return path.read_bytes().strip()
    except OSError as error:
        raise InputError(f"Cannot keep a key in {path}: {error.strerror}. Set {KEY} to a long random text.") from error


def _key_file() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config") / "torchda" / "key"
