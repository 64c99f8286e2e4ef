"""Detections against a truth: hits, false events and delays."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oe_replay_plugin._errors import ReplayError

_ROUNDING_S = 1e-9


@dataclass(frozen=True)
class Score:
    """How well a detector did.

    Attributes:
        hits: scored true events that a detection overlaps.
        total: true events that are long enough to be scored.
        false_count: detections that overlap no true event of any length.
        delays_s: (hits,) from each event's start to that of its first detection; may be negative.
        found: (true events,) whether a detection overlaps each one, scored or not.
    """

    hits: int
    total: int
    false_count: int
    false_per_minute: float
    delays_s: NDArray[np.float64]
    found: NDArray[np.bool_]

    @property
    def recall(self) -> float:
        """The share of scored events that were hit; NaN if there are none."""
        return self.hits / self.total if self.total else np.nan

    @property
    def median_delay_s(self) -> float:
        """NaN if nothing was hit."""
        return float(np.median(self.delays_s)) if self.hits else np.nan


def score(
    detections: ArrayLike,
    truth: ArrayLike,
    duration_s: float,
    min_length_s: float = 0.0,
    tolerance_s: float = 0.0,
) -> Score:
    """Compare two (n, 2) arrays of start and end times, in any order.

    Intervals include their ends, so a detection may be an instant. For overlap alone, each true
    event is widened by `tolerance_s` on both sides.
    """
    if not duration_s > 0:
        raise ReplayError(f"A score needs a duration above 0 s, not {duration_s:g}.")
    detected, true = _intervals(detections, "detections"), _intervals(truth, "true events")
    widened = true + np.array([-1, 1]) * (tolerance_s + _ROUNDING_S)
    first_s = _first_overlap(widened, detected)
    found = ~np.isnan(first_s)
    scored = true[:, 1] - true[:, 0] >= min_length_s - _ROUNDING_S
    false_count = int(np.isnan(_first_overlap(detected, widened)).sum())
    return Score(
        hits=int(np.sum(found & scored)),
        total=int(scored.sum()),
        false_count=false_count,
        false_per_minute=60 * false_count / duration_s,
        delays_s=(first_s - true[:, 0])[found & scored],
        found=found,
    )


def apply_lockout(times: ArrayLike, lockout_s: float) -> NDArray[np.bool_]:
    """Which of `times` (n,) come at least `lockout_s` after the last one that was kept."""
    moments = np.asarray(times, float)
    kept, free_s = np.zeros(len(moments), bool), -np.inf
    for index in np.argsort(moments, kind="stable"):
        if moments[index] >= free_s - _ROUNDING_S:
            kept[index], free_s = True, moments[index] + lockout_s
    return kept


def merge_intervals(intervals: NDArray) -> NDArray:
    """(n, 2) starts and ends in order, where those that overlap or touch have become one."""
    starts, ends = np.sort(intervals, axis=0).T
    apart = np.flatnonzero(starts[1:] > ends[:-1])
    return np.column_stack([np.r_[starts[:1], starts[apart + 1]], np.r_[ends[apart], ends[-1:]]])


def _intervals(values: ArrayLike, what: str) -> NDArray[np.float64]:
    intervals = np.asarray(values, float)
    if intervals.size == 0:
        return np.zeros((0, 2))
    if intervals.shape[1:] != (2,) or not np.all(intervals[:, 0] <= intervals[:, 1]):
        raise ReplayError(
            f"The {what} (shape {intervals.shape}) are not intervals. "
            "Give rows of a start and an end that is no earlier, without NaN."
        )
    return intervals


def _first_overlap(queries: NDArray, others: NDArray) -> NDArray[np.float64]:
    """For each query, the earliest start among the `others` that overlap it, or NaN."""
    starts, ends = others[np.argsort(others[:, 0])].T
    first = np.searchsorted(np.maximum.accumulate(ends), queries[:, 0])
    start = np.append(starts, np.nan)[first]
    return np.where(start <= queries[:, 1], start, np.nan)
