"""Formats with a file for each channel, made of records: a clock, a count and some samples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._recordings.stored import StoredRecording
from oe_replay_plugin._recordings.timeline import Timeline

_SCAN_RECORDS = 4096
_BLOCK_SAMPLES = 32768


@dataclass(frozen=True)
class RecordFormat:
    """A header of `header_bytes`, then records of `dtype`."""

    header_bytes: int
    dtype: np.dtype

    def header(self, path: Path) -> str:
        with path.open("rb") as file:
            return file.read(self.header_bytes).decode("latin-1").replace("\0", "")

    def count(self, path: Path) -> int:
        """How many whole records the file holds."""
        return max(path.stat().st_size - self.header_bytes, 0) // self.dtype.itemsize

    def read(self, path: Path, first: int = 0, last: int | None = None) -> NDArray[np.void]:
        last = self.count(path) if last is None else last
        if first >= last:
            return np.zeros(0, self.dtype)
        offset = self.header_bytes + first * self.dtype.itemsize
        return np.fromfile(path, self.dtype, last - first, offset=offset)


class ChannelFilesRecording(StoredRecording):
    """Channels whose files hold the same records, with the fields clock, valid and samples."""

    _inverted: Sequence[bool] = ()

    def _scan(self, layout: RecordFormat, paths: Sequence[Path], first: int, last: int) -> None:
        """Take in the clocks and counts of the records from `first` up to `last`."""
        self._layout, self._paths, self._first_record = layout, paths, first
        self._record_samples = layout.dtype["samples"].shape[0]
        whole = min(last, *(layout.count(path) for path in paths))
        if whole <= first:
            shortest = min(paths, key=layout.count)
            raise ReplayError(f"{shortest} holds no samples of this recording. Restore the file.")
        self._clocks, valid = np.zeros((2, whole - first), np.int64)
        for start in range(first, whole, _SCAN_RECORDS):
            records = layout.read(paths[0], start, min(start + _SCAN_RECORDS, whole))
            part = slice(start - first, start - first + len(records))
            self._clocks[part], valid[part] = records["clock"], records["valid"]
        if valid.max() > self._record_samples:
            raise ValueError(f"record {first + valid.argmax()} of {paths[0].name} is garbled")
        self._rows = np.concatenate([[0], np.cumsum(valid)])
        ends = {path.stat().st_size - layout.header_bytes for path in paths}
        if min(ends) < (last + 1) * layout.dtype.itemsize and ends != {
            last * layout.dtype.itemsize
        }:
            self._note_uneven_end(int(self._rows[-1]))

    def _lay_out_records(self, samples_per_tick: float, tolerance: float) -> None:
        """Finish opening. A clock that is off by more than `tolerance` samples makes a gap."""
        filled = np.diff(self._rows) > 0
        rows, clocks = self._rows[:-1][filled], self._clocks[filled] * samples_per_tick
        if not len(rows):
            return self._lay_out(Timeline.unbroken(0))
        jumps = np.diff(clocks - rows, prepend=clocks[0] - rows[0])
        jumps[np.abs(jumps) <= tolerance] = 0
        begins = jumps != 0
        begins[::_SCAN_RECORDS] = True
        runs = rows[begins], clocks[begins], jumps[begins]
        return self._lay_out(Timeline.from_runs(*runs, int(self._rows[-1]), self.sample_rate))

    def _blocks(self, row: int, count: int) -> Iterator[NDArray]:
        for start in range(row, row + count, _BLOCK_SAMPLES):
            stop = min(start + _BLOCK_SAMPLES, row + count)
            first = int(np.searchsorted(self._rows, start, "right")) - 1
            last = int(np.searchsorted(self._rows, stop))
            valid = np.diff(self._rows[first : last + 1])
            used = np.arange(self._record_samples) < valid[:, None]
            kept = slice(None) if used.all() else used.ravel()
            skip = start - int(self._rows[first])
            block = np.empty((self.channel_count, stop - start), np.float32)
            for channel, path in enumerate(self._paths):
                offset = self._first_record
                records = self._layout.read(path, offset + first, offset + last)
                if not np.array_equal(records["clock"].astype(np.int64), self._clocks[first:last]):
                    raise ReplayError(
                        f"{path.name} is out of step with {self._paths[0].name} near record "
                        f"{offset + first}. Restore the damaged file, or move it away."
                    )
                block[channel] = records["samples"].ravel()[kept][skip : skip + stop - start]
            block[np.flatnonzero(self._inverted)] *= -1
            yield block.T
