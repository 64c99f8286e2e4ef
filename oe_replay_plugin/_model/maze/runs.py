"""The path in even steps, and the parts of it that are runs rather than turns or sitting."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oe_replay_plugin._model.survey import JUMP_CM

from .graphs import unit

STEP_CM = 2.0
JOURNEY_CM = 55.0  # farther than across a pedestal or a rest box
_STRIDE_CM = 4.0  # a smaller movement is the head's, or the tracker's
_JITTER_CM = 0.5
_HIDDEN_CM = 45.0  # the longest stretch of a run that may be out of the camera's sight
_RUN_CM, _STRAIGHT = 20.0, 0.9
_LONGEST_JOURNEY_CM = 160.0


class Steps(NamedTuple):
    """Points every `STEP_CM` along the path, so that each pass counts the same at any speed.

    Attributes:
        places, headings: (steps, 2) x and y, and unit vectors.
        running: (steps,) whether the step is on a nearly straight part of a journey.
    """

    places: NDArray[np.float64]
    headings: NDArray[np.float64]
    running: NDArray[np.bool_]

    def where(self, which: NDArray[np.bool_] | slice) -> "Steps":
        return Steps(self.places[which], self.headings[which], self.running[which])


def even_steps(path_cm: NDArray[np.float64], scale: float) -> Steps:
    """From (frames, 2) positions without glitches. The steps' places are divided by `scale`."""
    jumps = np.flatnonzero(np.linalg.norm(np.diff(path_cm, axis=0), axis=1) > JUMP_CM) + 1
    width = _smoothing_frames(path_cm / scale)
    pieces = [_strides(piece, width) for piece in np.split(path_cm / scale, jumps)]
    strokes = [[pieces[0]]]
    for piece in pieces[1:]:
        if _carries_on(strokes[-1][-1], piece):
            strokes[-1].append(piece)
        else:
            strokes.append([piece])
    steps = [_stepped(np.vstack(stroke)) for stroke in strokes]
    return Steps(*(np.concatenate(column) for column in zip(*steps, strict=True)))


def _smoothing_frames(path: NDArray[np.float64]) -> int:
    """How many frames to average, to bring the tracker's noise down to `_JITTER_CM`."""
    if len(path) < 3:
        return 1
    noise = np.median(abs(np.diff(path[:: len(path) // 500_000 + 1], 2, axis=0))) / 1.65
    return int(np.clip((noise / _JITTER_CM) ** 2, 1, 15))


def _strides(path: NDArray[np.float64], width: int) -> NDArray[np.float64]:
    """The mean place of each stretch that stays within a stride of its start."""
    path = ndimage.uniform_filter1d(path, width, axis=0, mode="nearest")
    path = path[np.append(True, np.diff(np.floor(path), axis=0).any(axis=1))]
    starts, from_x, from_y = [], math.inf, math.inf
    for frame, (x, y) in enumerate(zip(*path.T.tolist(), strict=True)):
        if math.hypot(x - from_x, y - from_y) > _STRIDE_CM:
            starts.append(frame)
            from_x, from_y = x, y
    return np.add.reduceat(path, starts) / np.diff(starts, append=len(path))[:, None]


def _carries_on(before: NDArray[np.float64], after: NDArray[np.float64]) -> bool:
    """Whether the animal ran straight on while it was lost."""
    if min(len(before), len(after)) < 3:
        return False
    gap = after[0] - before[-1]
    headings = unit(np.array([before[-1] - before[-3], after[2] - after[0]]))
    return bool(np.linalg.norm(gap) < _HIDDEN_CM and (headings @ unit(gap)).min() > 0.6)


def _stepped(strides: NDArray[np.float64]) -> Steps:
    way = np.append(0, np.cumsum(np.linalg.norm(np.diff(strides, axis=0), axis=1)))
    marks = np.arange(0, way[-1] + 1e-9, STEP_CM)
    places = np.column_stack([np.interp(marks, way, axis) for axis in strides.T])
    ahead, behind = (np.clip(np.arange(len(marks)) + by, 0, len(marks) - 1) for by in (2, -2))
    running: NDArray[np.bool_] = np.zeros(len(places), bool)
    span = round(_RUN_CM / STEP_CM)
    if len(places) > span:
        straight = np.linalg.norm(places[span:] - places[:-span], axis=1) > _STRAIGHT * _RUN_CM
        running = np.convolve(straight, np.ones(span + 1)) > 0
        running &= _on_journey(places)
    return Steps(places, unit(places[ahead] - places[behind]), running)


def _on_journey(places: NDArray[np.float64]) -> NDArray[np.bool_]:
    """(steps,) those in a stretch that gets `JOURNEY_CM` away, and has no step to spare."""
    count, points = len(places), places @ np.array([1, 1j])
    onward, back = np.zeros((2, count), np.int64)  # the fewest steps that get so far
    shortest, longest = (int(cm / STEP_CM) for cm in (JOURNEY_CM, _LONGEST_JOURNEY_CM))
    for steps in range(min(longest, count - 1), shortest, -1):
        far = abs(points[steps:] - points[:-steps]) >= JOURNEY_CM
        onward[:-steps][far] = back[steps:][far] = steps
    lasts = np.flatnonzero(onward) + onward[onward > 0]
    begun = np.bincount(lasts - back[lasts], minlength=count)
    return np.cumsum(begun - np.bincount(lasts, minlength=count)) > 0
