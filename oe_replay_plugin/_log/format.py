"""The bytes of a live log: a signature, then frames that each check themselves.

It stands apart from `recordings` so that the companion starts without importing the readers.
"""

import json
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

SIGNATURE = b"oe-replay log\n"
VERSION = 1
SUFFIX = ".oelog"

# Frames of JSON.
HEADER, FAULT, COUNTS, MODEL, END = b"HEAD", b"FALT", b"CNTS", b"MODL", b"DONE"
# Frames that hold a table.
RECORDS, BUFFERS, INPUTS, TRACE, CHECKPOINT = b"RECS", b"BUFS", b"INPT", b"TRAC", b"CHKP"
TRACE_FIELDS = (
    *("time", "p_replay", "position_cm"),
    *("animal_cm", "animal_x_cm", "animal_y_cm", "speed_cm_s"),
)

_SYNC = b"\xa7OE\x1e"
_FRAME = struct.Struct("<4s4sII")  # sync, kind, the payload's length, CRC-32 of kind and payload
_SHAPE = struct.Struct("<II")


def frame(kind: bytes, content: NDArray[np.float64] | dict[str, Any]) -> bytes:
    """A frame of JSON, or of a (rows, columns) table."""
    if isinstance(content, dict):
        payload = json.dumps(content).encode()
    else:
        # Like bytes of a column, put side by side, compress far better than whole numbers.
        planes = np.ascontiguousarray(content, "<f8").view(np.uint8).T
        payload = _SHAPE.pack(*content.shape) + zlib.compress(planes.tobytes())
    return _FRAME.pack(_SYNC, kind, len(payload), zlib.crc32(kind + payload)) + payload


def table(payload: bytes) -> NDArray[np.float64]:
    """The table in a frame's payload."""
    rows, columns = _SHAPE.unpack_from(payload)
    planes = np.frombuffer(zlib.decompress(payload[_SHAPE.size :]), np.uint8)
    return planes.reshape(8 * columns, rows).T.copy().view("<f8")


def frames(data: Any) -> Iterator[tuple[bytes, int, int]]:
    """The kind and the payload's start and stop, of each whole frame in bytes or an mmap."""
    place = data.find(_SYNC, 0)
    while 0 <= place <= len(data) - _FRAME.size:
        _, kind, length, check = _FRAME.unpack_from(data, place)
        start = place + _FRAME.size
        stop = start + length
        whole = stop <= len(data) and zlib.crc32(kind + data[start:stop]) == check
        if whole:
            yield kind, start, stop
        place = data.find(_SYNC, stop if whole else place + 1)


def pack_buffers(buffers: NDArray[np.float64], sample_rate: float) -> NDArray[np.float64]:
    """BUFFER records (rows, 4) in samples and µs, the running columns as differences."""
    whole = np.round(buffers * (sample_rate, 1, 1e6, 1e6))
    whole[1:, ::2] = np.diff(whole[:, ::2], axis=0)
    return whole


def unpack_buffers(packed: NDArray[np.float64], sample_rate: float) -> NDArray[np.float64]:
    """Undo `pack_buffers`."""
    packed[:, ::2] = np.cumsum(packed[:, ::2], axis=0)
    return packed / (sample_rate, 1, 1e6, 1e6)
