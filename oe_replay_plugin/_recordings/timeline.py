"""Where the samples that a file stores lie in time, when some were lost or never recorded."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

MAX_GAP_S = 24 * 3600.0
MAX_JUMPS = 100_000
_PROBE_SAMPLES = 1 << 20
_SCAN_SAMPLES = 4096


@dataclass(frozen=True)
class Timeline:
    """Runs of consecutive samples: (runs,) each.

    Attributes:
        rows: where each run begins in the file.
        starts: where it begins in the recording, whose sample 0 is the file's first.
        clocks: the acquisition system's count of samples at its beginning.
    """

    rows: NDArray[np.int64]
    starts: NDArray[np.int64]
    lengths: NDArray[np.int64]
    clocks: NDArray[np.float64]
    notes: tuple[str, ...] = ()

    @classmethod
    def from_runs(
        cls, rows: ArrayLike, clocks: ArrayLike, jumps: ArrayLike, count: int, rate: float
    ) -> "Timeline":
        """Lay out `count` stored samples, given how many were skipped before each run.

        A jump back, or of over a day, leaves no gap. A run with no jump before it only ties a
        drifting clock to the samples again.
        """
        rows, clocks = np.asarray(rows, np.int64), np.asarray(clocks, np.float64)
        lengths = np.diff(rows, append=count)
        jumps = np.rint(np.asarray(jumps, np.float64)[1:])
        believable = (jumps >= 0) & (jumps <= MAX_GAP_S * rate)
        gaps = np.where(believable, jumps, 0).astype(np.int64)
        starts = rows + np.concatenate([[0], np.cumsum(gaps)])
        ends_s = (starts + lengths)[:-1] / rate
        notes = []
        if gaps.any():
            notes.append(
                f"{gaps.sum() / rate:.4g} s are missing in {np.count_nonzero(gaps)} gap(s), "
                f"the first at {ends_s[gaps > 0][0]:.3f} s. They count as missing data."
            )
        if not believable.all():
            notes.append(
                f"The clock jumps back or by over a day {np.count_nonzero(~believable)} time(s), "
                f"first at {ends_s[~believable][0]:.3f} s. The samples are taken as consecutive."
            )
        return cls(rows, starts, lengths, clocks, tuple(notes))

    @classmethod
    def unbroken(cls, count: int, clock: float = 0.0, notes: tuple[str, ...] = ()) -> "Timeline":
        zero = np.zeros(1, np.int64)
        return cls(zero, zero, zero + count, np.array([clock], np.float64), notes)

    @classmethod
    def from_clock(
        cls,
        clock: Callable[[int, int], NDArray],
        known: int,
        count: int,
        rate: float,
        tolerance: float = 0.0,
    ) -> "Timeline":
        """Find the jumps by bisection, so that hours of sample numbers need not be read.

        `clock(first, last)` reads the system's count at the rows from `first` up to `last`. Only
        the first `known` of the `count` rows have one. A jump is more than `tolerance` samples.
        """

        def at(row: int) -> float:
            return float(clock(row, row + 1)[0])

        runs, jump_count = [(0, at(0), 0.0)], 0
        probes = range(0, known - 1, _PROBE_SAMPLES)
        pending = [(first, min(first + _PROBE_SAMPLES, known - 1)) for first in reversed(probes)]
        while pending:
            first, last = pending.pop()
            if not abs(at(last) - at(first) - (last - first)) <= tolerance:
                if last - first > _SCAN_SAMPLES:
                    pending += [((first + last) // 2, last), (first, (first + last) // 2)]
                    continue
                block = clock(first, last + 1).astype(np.float64)
                skipped = np.diff(block) - 1
                found = np.flatnonzero(np.abs(skipped) > tolerance)
                runs += [(first + 1 + i, block[i + 1], skipped[i]) for i in found]
                jump_count += len(found)
                if jump_count > min(MAX_JUMPS, known // 2) or not np.isfinite(block).all():
                    note = "The clock does not count up. The samples are taken as consecutive."
                    return cls.unbroken(count, max(0.0, at(0)), (note,))
            if tolerance and runs[-1][0] < last:
                runs.append((last, at(last), 0.0))
        rows, clocks, jumps = zip(*runs, strict=True)
        return cls.from_runs(rows, clocks, jumps, count, rate)

    def in_a_file_with_gaps(self, count: int) -> "Timeline":
        """The same runs in a file of `count` rows that has a row for each missing sample too."""
        inside = self.starts < count
        starts = self.starts[inside]
        lengths = np.minimum(self.lengths[inside], count - starts)
        return Timeline(starts, starts, lengths, self.clocks[inside], self.notes)

    @property
    def sample_count(self) -> int:
        return int(self.starts[-1] + self.lengths[-1])

    def pieces(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """The (sample, row, length) of each stored stretch from `start` up to `stop`."""
        first_run = int(np.searchsorted(self.starts, start, "right")) - 1
        for run in range(max(first_run, 0), int(np.searchsorted(self.starts, stop))):
            begins = int(self.starts[run])
            first, last = max(start, begins), min(stop, begins + int(self.lengths[run]))
            if first < last:
                yield first, int(self.rows[run]) + first - begins, last - first

    def samples_at(self, clocks: ArrayLike) -> NDArray[np.float64]:
        """The recording's samples, with fractions, at these counts of the acquisition system."""
        clocks = np.asarray(clocks, np.float64)
        reached = np.maximum.accumulate(self.clocks)
        runs = np.maximum(np.searchsorted(reached, clocks, "right") - 1, 0)
        runs = np.searchsorted(reached, reached[runs])  # of runs that repeat a count, the first
        return self.starts[runs] + (clocks - self.clocks[runs])
