"""Follows the tissue along each shank, by matching the spikes with landmarks.

The landmarks are the depths and amplitudes of the model's marks or, with no model, of the first
minute's spikes. Each spike scores every shift by how much denser the landmarks are just there than
round about. So cells count, and the layer's overall rate, which changes with behaviour, does not.
"""

import math

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._native.bundle import (
    Bundle,
    Doubles1,
    Doubles2,
    Doubles3,
    Ints1,
    constant,
    zeros,
)
from oe_replay_plugin._native.compiling import inner, kernel
from oe_replay_plugin._native.lanes import DOUBLES, load, log, store

from .layout import MOST_DRIFT_UM, Layout

LANDMARK_S = 60.0
_BIN_UM, _SHIFTS, _TAPS = 2.0, 96, 64
_FINE_UM, _COARSE_UM = 2.5, 20.0
_LEAST_UV, _LOG_BIN, _AMPLITUDES = 20.0, 0.12, 44
_PRIOR_SPIKES = 0.3  # in a bin, so that a few landmarks say little
_MEMORY_S = 30.0
_FEWEST_SPIKES, _FEWEST_LANDMARKS = 50.0, 500.0
_JUMP_SCORE, _JUMP_SCORE_PER_SPIKE = 20.0, 0.03  # by which another peak must be better
_MARGIN_BINS = _SHIFTS + _TAPS // 2


class Drift(Bundle):
    """Shanks are counted from 0 among those that have a span."""

    enabled: bool
    gathering_s: float  # for so much longer, spikes become landmarks
    gathered: float
    lowest_um: Doubles1  # (shanks,) the depth of the first bin
    inside: Doubles2  # (shanks, bins) 1 in a span
    taps: Doubles2  # (2, taps) the fine and the coarse kernel
    fine: Doubles3  # (shanks, amplitudes, bins) the landmarks' density, as is the next
    coarse: Doubles3
    scores: Doubles2  # (shanks, shifts) they fade, as do the next
    spikes: Doubles1  # (shanks,) those in a span
    best: Ints1  # (shanks,) among the shifts
    shifts_um: Doubles1  # (shanks,) how far the tissue has moved up


def make_drift(layout: Layout, enabled: bool) -> Drift:
    shanks = sorted({shank for shank, _, _ in layout.sections})
    spans = [np.array([ends for own, *ends in layout.sections if own == s]) for s in shanks]
    bins = 2 * _MARGIN_BINS + math.ceil(max(map(np.ptp, spans), default=0) / _BIN_UM)
    lowest_um = np.array([own.min() - _MARGIN_BINS * _BIN_UM for own in spans])
    depths_um = lowest_um[:, None] + _BIN_UM * np.arange(bins)
    inside = [
        ((y >= own[:, :1]) & (y < own[:, 1:])).any(0)
        for y, own in zip(depths_um, spans, strict=True)
    ]
    lags_um = _BIN_UM * (np.arange(_TAPS) - _TAPS // 2)
    taps = np.exp(-0.5 * (lags_um / np.array([[_FINE_UM], [_COARSE_UM]])) ** 2)
    drift = Drift(
        enabled=enabled,
        gathering_s=LANDMARK_S,
        lowest_um=constant(lowest_um),
        inside=constant(np.reshape(inside, (-1, bins))),
        taps=constant(np.where(taps > 1e-9, taps, 0) / taps.sum(1, keepdims=True)),
        fine=zeros((len(shanks), _AMPLITUDES, bins)),
        coarse=zeros((len(shanks), _AMPLITUDES, bins)),
        scores=zeros((len(shanks), _SHIFTS)),
        spikes=zeros(len(shanks)),
        best=zeros(len(shanks), np.int64),
        shifts_um=zeros(len(shanks)),
    )
    drift.best[:] = _SHIFTS // 2
    return drift


def set_landmarks(drift: Drift, landmarks: NDArray[np.float64]) -> float:
    """Take (n, 4) shanks, depths, amplitudes and counts. Returns their own score for a spike."""
    score = _set_landmarks(drift, np.ascontiguousarray(landmarks, np.float64))
    drift.gathering_s, drift.gathered = 0.0, landmarks[:, 3].sum()
    drift.scores[:] = 0.0
    drift.fine.flags.writeable = drift.coarse.flags.writeable = False  # snapshots can omit them
    return score / drift.gathered


@kernel
def _set_landmarks(drift: Drift, landmarks: Doubles2) -> float:
    for turn in range(2):
        for row in range(len(landmarks)):
            shank, y_um, size_uv = int(landmarks[row, 0]), landmarks[row, 1], landmarks[row, 2]
            take_spike(drift, shank, y_um, size_uv, landmarks[row, 3], turn == 0)
    score = 0.0
    for shank in range(len(drift.scores)):
        score += drift.scores[shank, _SHIFTS // 2]
    return score


@inner
def take_spike(
    drift: Drift, shank: int, y_um: float, amplitude_uv: float, count: float, as_landmark: bool
) -> None:
    """`y_um` is where the probe saw it."""
    fine, coarse, place = drift.fine, drift.coarse, (y_um - drift.lowest_um[shank]) / _BIN_UM
    if not _SHIFTS // 2 <= place < fine.shape[2] - _SHIFTS // 2 - 1:
        return
    level = math.log(max(amplitude_uv, _LEAST_UV) / _LEAST_UV) / _LOG_BIN
    bin, row = int(place + 0.5), min(max(int(level), 1), _AMPLITUDES - 2)
    if as_landmark:
        drift.gathered += count * drift.inside[shank, bin]
        for beside in range(row - 1, row + 2):
            weight = count * (0.5 if beside == row else 0.25)
            for tap in range(0, _TAPS, DOUBLES):
                at = shank, beside, bin - _TAPS // 2 + tap
                store(fine, at, load(fine, at) + load(drift.taps, (0, tap)) * weight)
                store(coarse, at, load(coarse, at) + load(drift.taps, (1, tap)) * weight)
        return
    for shift in range(0, _SHIFTS, DOUBLES):
        at = shank, row, bin - _SHIFTS // 2 + shift
        ratio = (load(fine, at) + _PRIOR_SPIKES) / (load(coarse, at) + _PRIOR_SPIKES)
        score = log(0.5 + 0.5 * ratio) * load(drift.inside, (shank, at[2])) * count
        store(drift.scores, (shank, shift), load(drift.scores, (shank, shift)) + score)


@inner
def update_drift(drift: Drift, elapsed_s: float) -> None:
    """Climb to the nearest peak of each shank's scores, or jump to one that is clearly better."""
    if drift.gathering_s > 0:
        enough = drift.gathered >= _FEWEST_LANDMARKS
        drift.gathering_s = max(drift.gathering_s - elapsed_s, 0.0 if enough else elapsed_s)
        drift.spikes[:] = 0.0
        return
    reach = int(MOST_DRIFT_UM / _BIN_UM)
    first, last, kept = _SHIFTS // 2 - reach, _SHIFTS // 2 + reach, 1 - elapsed_s / _MEMORY_S
    for shank in range(len(drift.scores)):
        scores, best = drift.scores[shank], drift.best[shank]
        for shift in range(_SHIFTS):
            scores[shift] = scores[shift] * kept + 1e-30
        drift.spikes[shank] = drift.spikes[shank] * kept + 1e-30
        if drift.spikes[shank] < _FEWEST_SPIKES:
            continue
        while best < last and scores[best + 1] > scores[best]:
            best += 1
        while best > first and scores[best - 1] > scores[best]:
            best -= 1
        to_beat = scores[best] + _JUMP_SCORE + _JUMP_SCORE_PER_SPIKE * drift.spikes[shank]
        for shift in range(first, last + 1):
            if scores[shift] > to_beat:
                best, to_beat = shift, scores[shift]
        drift.best[shank] = best
        bend = 2 * scores[best] - scores[best - 1] - scores[best + 1]
        if drift.enabled and scores[best] > 0 and bend > 0:
            between = min(max((scores[best + 1] - scores[best - 1]) / (2 * bend), -0.5), 0.5)
            drift.shifts_um[shank] = (_SHIFTS // 2 - best - between) * _BIN_UM
