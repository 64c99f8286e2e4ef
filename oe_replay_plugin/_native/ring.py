"""A queue of rows of doubles with one writer and one reader, who may be in different processes.

The writer never waits: when the queue is full, the row is dropped and counted.
"""

from typing import Any

import numpy as np
from numba import extending, types
from numpy.typing import NDArray

from .bundle import Bundle, Doubles2, Ints1
from .compiling import inner

WRITTEN, READ, DROPPED = range(3)


class Ring(Bundle):
    counters: Ints1  # (3,) rows written, read and dropped
    rows: Doubles2  # (room + 1, width); the last row takes what is dropped


def _fence_definition(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.fence("acq_rel")
        return context.get_dummy_value()

    return types.none(), emit


_fence: Any = extending.intrinsic(_fence_definition)


@inner
def reserve(ring: Ring) -> int:
    """The row to fill and then `commit`."""
    room, counters = len(ring.rows) - 1, ring.counters
    return counters[WRITTEN] % room if 0 <= counters[WRITTEN] - counters[READ] < room else room


@inner
def commit(ring: Ring, row: int) -> None:
    _fence()
    ring.counters[WRITTEN if row < len(ring.rows) - 1 else DROPPED] += 1


@inner
def oldest(ring: Ring) -> int:
    """The row to use and then `release`, or -1 if there is none."""
    if ring.counters[READ] >= ring.counters[WRITTEN]:
        return -1
    _fence()
    return ring.counters[READ] % (len(ring.rows) - 1)


@inner
def release(ring: Ring) -> None:
    _fence()
    ring.counters[READ] += 1


def drain(ring: Ring) -> NDArray[np.float64]:
    """Take every waiting row: (rows, width)."""
    read, written = int(ring.counters[READ]), int(ring.counters[WRITTEN])
    rows = ring.rows[np.arange(read, written) % max(len(ring.rows) - 1, 1)]
    ring.counters[READ] = written
    return rows


def fill(ring: Ring, rows: NDArray[np.float64]) -> int:
    """Add as many of the rows as fit, padded with zeros, and return how many that was."""
    room, written = len(ring.rows) - 1, int(ring.counters[WRITTEN])
    count = min(len(rows), room - (written - int(ring.counters[READ])))
    places = np.arange(written, written + count) % room
    ring.rows[places] = 0
    ring.rows[places, : rows.shape[1]] = rows[:count]
    ring.counters[WRITTEN] = written + count
    return count
