"""Archives of arrays that hold no code, and the upgrade of all that was stored in an earlier format."""

import json
import os
import zipfile
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchda.errors import StorageError
from torchda.keeping import replacing, set_aside
from torchda.limits import require_memory
from torchda.migrations import FORMAT, STEPS, Header, Tensors, kind_of, require_readable

PathLike = str | os.PathLike[str]


def upgrade(kind: str, number: int, *contents: Any) -> None:
    """Brings contents of this kind from the format of this number to today's, in place."""
    for earlier in range(number, FORMAT):
        if step := STEPS[earlier].get(kind):
            step(*contents)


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

    def read(self, path: PathLike, without: Container[str] = ()) -> tuple[Header, Tensors]:
        header = self._stored_header(path)
        with self.reading(path), np.load(path, allow_pickle=False) as archive:
            names = [name for name in archive.files if name != "header" and name not in without]
            size = sum(archive.zip.getinfo(f"{name}.npy").file_size for name in names)
            require_memory(size, f"The {self.kind} {path}", "Load it on a larger machine.")
            tensors = {name: torch.from_numpy(archive[name]) for name in names}
            upgrade(self.kind, header["format"], header, tensors)
        return header | {"format": self.format}, tensors

    def header(self, path: PathLike) -> Header:
        header = self._stored_header(path)
        with self.reading(path):
            upgrade(self.kind, header["format"], header, {})
        return header | {"format": self.format}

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
            self._stored_header(path)
        except StorageError:
            return True
        return False

    def _stored_header(self, path: PathLike) -> Header:
        with self.reading(path), np.load(path, allow_pickle=False) as archive:
            require_memory(archive.zip.getinfo("header.npy").file_size, f"The {self.kind} {path}", self.if_damaged)
            header = json.loads(archive["header"].tobytes())
            if (kind := kind_of(header)) != self.kind:
                raise StorageError(f"{path} is a {kind}, not a {self.kind}. Name another file.")
            require_readable(path, header["format"], self.format)
            return header


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _append(path: Path, name: str, streamed: Streamed) -> None:
    with zipfile.ZipFile(path, "a") as archive, archive.open(f"{name}.npy", "w", force_zip64=True) as file:
        layout = {"descr": streamed.dtype.str, "fortran_order": False, "shape": streamed.shape}
        np.lib.format.write_array_header_1_0(file, layout)
        for piece in streamed.pieces:
            file.write(_array(piece).tobytes())


CHECKPOINT = Archive("checkpoint", FORMAT, "Restore a copy, or delete it to start again.")
write_checkpoint, read_checkpoint = CHECKPOINT.write, CHECKPOINT.read


def prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def section(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(f"{prefix}."): t for name, t in tensors.items() if name.startswith(f"{prefix}.")}
