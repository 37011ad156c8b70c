"""Files that appear whole or not at all, and archives of arrays that hold no code."""

import json
import os
import uuid
import zipfile
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.errors import StorageError
from torchda.keeping import set_aside
from torchda.limits import require_memory
from torchda.migrations import FORMAT, Contents, upgraded_checkpoint

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path, whose file takes the place of `path` once it is safely on disk."""
    path = Path(path)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror or error}. Earlier files are untouched.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


@dataclass(frozen=True)
class Streamed:
    """A tensor that is never held whole. Its pieces (count, width) are its rows along the last axis, in order."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Iterable[Tensor]


@dataclass(frozen=True)
class Archive:
    """A kind of npz file: one array for each tensor, and a header as JSON with the number of its format."""

    kind: str
    format: int
    if_damaged: str  # The way out.
    upgraded: Callable[[dict[str, Any], dict[str, Tensor]], Contents] | None = None  # From an earlier format.

    def write(self, path: PathLike, header: Mapping[str, Any], tensors: Mapping[str, Tensor | Streamed]) -> None:
        """Replaces a file of its own kind. Any other is set aside."""
        text = json.dumps({"format": self.format, "kind": self.kind, **header})
        arrays: dict[str, Any] = {name: _array(own) for name, own in tensors.items() if isinstance(own, Tensor)}
        with replacing(path) as temporary:
            with temporary.open("wb") as file:
                np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)
            for name, own in tensors.items():
                if isinstance(own, Streamed):
                    _append(temporary, name, own)
            if self._is_foreign(Path(path)):
                set_aside(Path(path).parent, [Path(path).name])

    def read(self, path: PathLike, without: Container[str] = ()) -> Contents:
        header = self.header(path)
        with self.reading(path), np.load(path, allow_pickle=False) as archive:
            names = [name for name in archive.files if name != "header" and name not in without]
            size = sum(archive.zip.getinfo(f"{name}.npy").file_size for name in names)
            require_memory(size, f"The {self.kind} {path}", "Load it on a larger machine.")
            tensors = {name: torch.from_numpy(archive[name]) for name in names}
            if self.upgraded is not None and header["format"] < self.format:
                return self.upgraded(header, tensors)
            return header, tensors

    def header(self, path: PathLike) -> dict[str, Any]:
        with self.reading(path), np.load(path, allow_pickle=False) as archive:
            require_memory(archive.zip.getinfo("header.npy").file_size, f"The {self.kind} {path}", self.if_damaged)
            header = json.loads(archive["header"].tobytes())
            self._require_own(path, header.get("kind", CHECKPOINT.kind), header["format"])
            return header

    def pieces(self, path: PathLike, name: str, count: int) -> Iterator[Tensor]:
        """One tensor as the pieces of a `Streamed`, with `count` rows in each."""
        with self.reading(path), zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
            np.lib.format.read_magic(file)
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(file)
            if by_columns:  # NumPy keeps a transposed array as it lies.
                rows = np.frombuffer(file.read(), dtype).reshape(shape, order="F").reshape(-1, shape[-1])
                yield from torch.tensor(rows, device="cpu").split(count)
            while block := file.read(count * shape[-1] * dtype.itemsize):
                yield torch.tensor(np.frombuffer(block, dtype).reshape(-1, shape[-1]), device="cpu")

    @contextmanager
    def reading(self, path: PathLike) -> Iterator[None]:
        """Blames the file for whatever goes wrong."""
        try:
            yield
        except StorageError:
            raise
        except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
            raise StorageError(f"Cannot read the {self.kind} {path}: {error.strerror}.") from error
        except Exception as error:
            message = f"{path} is truncated, damaged or no {self.kind} ({error}). {self.if_damaged}"
            raise StorageError(message) from error

    def _is_foreign(self, path: Path) -> bool:
        if not path.is_file() or not path.stat().st_size:
            return False
        try:
            self.header(path)
        except StorageError:
            return True
        return False

    def _require_own(self, path: PathLike, kind: str, number: int) -> None:
        if kind != self.kind:
            raise StorageError(f"{path} is a {kind}, not a {self.kind}. Name another file.")
        if not 1 <= number <= self.format:
            raise StorageError(f"{path} has format {number}, and this torchda reads {self.format}. Upgrade it.")


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _append(path: Path, name: str, streamed: Streamed) -> None:
    with zipfile.ZipFile(path, "a") as archive, archive.open(f"{name}.npy", "w", force_zip64=True) as file:
        layout = {"descr": streamed.dtype.str, "fortran_order": False, "shape": streamed.shape}
        np.lib.format.write_array_header_1_0(file, layout)
        for piece in streamed.pieces:
            file.write(_array(piece).tobytes())


CHECKPOINT = Archive("checkpoint", FORMAT, "Restore a copy, or delete it to start again.", upgraded_checkpoint)
write_checkpoint, read_checkpoint = CHECKPOINT.write, CHECKPOINT.read


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def section(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(f"{prefix}."): t for name, t in tensors.items() if name.startswith(f"{prefix}.")}
