"""An `.npz` file that is written piece by piece, and read without loading it."""

import math
import shutil
import struct
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._recordings.npy import read_header

_ROWS_AT_ONCE = 4096
_LOCAL_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and the extra field


class GrowingArrays:
    """Arrays that grow along their first axis in scratch files."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self._folder, self._stack = folder, stack
        self._files: dict[str, IO[bytes]] = {}
        self._headers: dict[str, dict[str, Any]] = {}

    def append(self, **pieces: NDArray[Any]) -> None:
        """Every piece of one array must have the same type and row shape."""
        for name, piece in pieces.items():
            if name not in self._files:
                self._files[name] = self._stack.enter_context(TemporaryFile(dir=self._folder))  # noqa: SIM115
                shape = (0, *piece.shape[1:])
                self._headers[name] = {"descr": piece.dtype.str, "shape": shape}
            header = self._headers[name]
            header["shape"] = (header["shape"][0] + len(piece), *piece.shape[1:])
            self._files[name].write(piece.tobytes())

    def multiply(self, name: str, matrix: NDArray[Any]) -> None:
        """Take each row so far of an array, if it has begun, through a matrix on its first axis."""
        if name not in self._files:
            return
        header = self._headers.pop(name)
        (count, *shape), dtype = header["shape"], np.dtype(header["descr"])
        with self._files.pop(name) as file:
            file.seek(0)
            for first in range(0, max(count, 1), _ROWS_AT_ONCE):
                size = min(_ROWS_AT_ONCE, count - first), *shape
                rows = np.frombuffer(file.read(math.prod(size) * dtype.itemsize), dtype).reshape(
                    size
                )
                moved = np.moveaxis(np.tensordot(rows, matrix, (1, 0)), -1, 1)
                self.append(**{name: moved.astype(dtype)})

    def pack(self, path: Path) -> None:
        with zipfile.ZipFile(path, "w") as archive:
            for name, file in self._files.items():
                with file, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    header = self._headers[name] | {"fortran_order": False}
                    np.lib.format.write_array_header_1_0(member, header)
                    file.seek(0)
                    shutil.copyfileobj(file, member, 1 << 20)


@contextmanager
def growing_npz(path: Path) -> Iterator[GrowingArrays]:
    """Arrays to append to, which are written to `path` if the block ends well."""
    with ExitStack() as stack:
        arrays = GrowingArrays(path.parent, stack)
        yield arrays
        arrays.pack(path)


def map_npz(path: Path) -> dict[str, NDArray[Any]]:
    """The arrays of a file that `growing_npz` wrote, as read-only maps of the file."""
    arrays: dict[str, NDArray[Any]] = {}
    with zipfile.ZipFile(path) as archive, path.open("rb") as file:
        for member in archive.infolist():
            if member.compress_type != zipfile.ZIP_STORED:
                raise ValueError(f"{member.filename} is compressed")
            file.seek(member.header_offset)
            file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), 1)
            shape, dtype = read_header(file)
            if dtype.kind not in "iuf":
                raise ValueError(f"{member.filename} does not hold numbers")
            arrays[member.filename.removesuffix(".npy")] = (
                np.memmap(path, dtype, "r", file.tell(), shape)
                if all(shape)
                else np.zeros(shape, dtype)
            )
    return arrays
