"""The memory that the node shares with its companion, besides the journal's rings."""

import mmap
import struct
import sys
import tempfile
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from oe_replay_plugin._native.ring import Ring

# The journal's rings that the companion reads.
RINGS = ("steps", "records", "inputs", "checkpoints", "spikes")
# Places in `Control.words`, and the values of STATE.
STATE, STOP, FAULTS, FAULTS_READ, HEARTBEAT_MS, STARTS = range(6)
STARTING, READY, REFUSED = range(3)
# Columns of a mark, which the node leaves at the start of each acquisition.
NUMBER, UNIX_S, TOKEN, FAULTS_BEFORE = range(4)
WRITTEN_BEFORE = slice(4, 4 + len(RINGS))
DROPPED_BEFORE = slice(WRITTEN_BEFORE.stop, WRITTEN_BEFORE.stop + len(RINGS))

FAULT_SLOTS = 16
FAULT_TEXT = struct.Struct("512s")
_NOTICE = struct.Struct("4096s")
_WORDS, _MARK_ROOM = 16, 256
_MARK_DOUBLES = (_MARK_ROOM + 1) * DROPPED_BEFORE.stop
_FAULTS_AT = 8 * (_WORDS + _MARK_DOUBLES)
_NOTICE_AT = _FAULTS_AT + FAULT_SLOTS * FAULT_TEXT.size
CONTROL_BYTES = _NOTICE_AT + _NOTICE.size


class Block:
    """Zeroed memory that a child can `attach`. The system frees it when its last user ends.

    `multiprocessing.shared_memory` would start a resource tracker with the GUI's
    `sys.executable`, and its blocks outlive a kill.
    """

    def __init__(self, size: int) -> None:
        self.descriptors: tuple[int, ...] = ()
        if sys.platform == "win32":
            self._file, name = None, f"oe-replay-{uuid.uuid4().hex}"
        else:
            folder = "/dev/shm" if Path("/dev/shm").is_dir() else None
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            self._file.write(bytes(size))  # so that a lack of room shows now
            self._file.flush()
            self.descriptors, name = (self._file.fileno(),), str(self._file.fileno())
        self.address = f"{name}:{size}"
        self.memory = attach(self.address)
        self.memory[:] = bytes(size)  # spares the audio thread the page faults

    def close(self) -> None:
        """No further child can attach. The memory stays for as long as anything refers to it."""
        if self._file:
            self._file.close()


def attach(address: str) -> mmap.mmap:
    """The memory of the `Block` with this address."""
    name, size = address.split(":")
    if sys.platform == "win32":
        return mmap.mmap(-1, int(size), tagname=name)
    return mmap.mmap(int(name), int(size))


class Control:
    """Flags, marks and texts in `CONTROL_BYTES` of memory. What follows them is the setup.

    Attributes:
        marks: the oldest is the acquisition that the companion is reading, so that one which is
            started again finds its place.
        faults: the node's last fault texts, in slots that it takes in turn.
    """

    def __init__(self, memory: Any) -> None:
        self._memory = view = memoryview(memory)
        self.words = view[: 8 * _WORDS].cast("q")
        rows = np.frombuffer(memory, np.float64, _MARK_DOUBLES, 8 * _WORDS)
        self.marks = Ring(
            counters=np.frombuffer(memory, np.int64, 8, 64), rows=rows.reshape(_MARK_ROOM + 1, -1)
        )
        self.faults = view[_FAULTS_AT:_NOTICE_AT]
        self.setup = view[CONTROL_BYTES:]

    def fault(self, number: int) -> str:
        """The text of this fault, counted from 0, or of a later one that took its slot."""
        return _text(*FAULT_TEXT.unpack_from(self.faults, number % FAULT_SLOTS * FAULT_TEXT.size))

    @property
    def notice(self) -> str:
        """What the companion has to tell the user, one matter a line."""
        return _text(*_NOTICE.unpack_from(self._memory, _NOTICE_AT))

    @notice.setter
    def notice(self, text: str) -> None:
        _NOTICE.pack_into(self._memory, _NOTICE_AT, text.encode(errors="replace"))


def _text(padded: bytes) -> str:
    return padded.rstrip(b"\0").decode(errors="replace")
