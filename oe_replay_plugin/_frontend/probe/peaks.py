"""One detection for a spike that many sites see, with its position and its amplitude.

A spike is a value above its site's threshold that no near site exceeds just before or after. The
filter rings after it, so for a while its sites need more to start another.
"""

import math

import numpy as np

from oe_replay_plugin._frontend.spikes import SpikeDetector
from oe_replay_plugin._native.bundle import (
    Bundle,
    Doubles1,
    Doubles2,
    Indices2,
    Ints1,
    Singles1,
    Singles2,
    constant,
    zeros,
)
from oe_replay_plugin._native.compiling import inner
from oe_replay_plugin._native.lanes import SINGLES, larger, largest, load, store

from .layout import Layout

_EXCLUSION_MS, _SHAPE_MS = 0.3, 0.15
_RINGING_MS, _FADING_MS = 1.0, 0.5  # at its full share, and then its time constant
_RINGING_SHARE, _REBOUND_SHARE = 0.7, 1.3  # of a spike: with its own sign, and with either
_REACH = 1.5  # times the radius: the sites that place a spike
_FLOOR_SHARE = 0.2  # of the peak; only what a site has above that places the spike
_MOST_NEIGHBOURS = 96


class Peaks(Bundle):
    """Times are in samples, on the clock of `written`."""

    watched: int  # lanes
    exclusion: int
    shape: int  # on each side of a peak
    ringing: int
    fading: float
    ringing_share: float
    written: int
    x_um: float  # the last spike's, as are the next two
    y_um: float
    amplitude_uv: float
    history: Singles2  # (a power of two, lanes) a ring of the filtered samples
    places_um: Doubles2  # (sites, 2)
    neighbours: Indices2  # (sites, most) the nearest first, beginning with the site itself
    near: Ints1  # (sites,) how many of those lie within the radius
    reached: Ints1  # (sites,) and how many within reach
    rested: Ints1  # (sites,) from when it can have a peak again
    rings_until: Ints1  # (sites,)
    ringing_uv: Singles1  # (sites,)
    sizes_uv: Doubles1  # (most,) scratch


def make_peaks(
    layout: Layout, radius_um: float, sample_rate: float, step: int, lanes: int, both_signs: bool
) -> Peaks:
    """On a sparse probe the radius grows to take in the next site."""
    places_um, shanks = np.reshape(layout.places_um, (-1, 2)), np.array(layout.shanks)
    apart_um = np.linalg.norm(places_um[:, None] - places_um, axis=2)
    apart_um[shanks[:, None] != shanks] = np.inf
    neighbours = np.argsort(apart_um, axis=1, kind="stable")[:, :_MOST_NEIGHBOURS]
    apart_um = np.take_along_axis(apart_um, neighbours, 1)
    if len(next_um := apart_um[:, 1:2][np.isfinite(apart_um[:, 1:2])]):
        radius_um = max(radius_um, 1.01 * float(np.median(next_um)))
    exclusion, shape, ringing = (
        max(1, round(ms * sample_rate / 1000)) for ms in (_EXCLUSION_MS, _SHAPE_MS, _RINGING_MS)
    )
    return Peaks(
        watched=layout.watched,
        exclusion=exclusion,
        shape=shape,
        ringing=ringing,
        fading=_FADING_MS * sample_rate / 1000,
        ringing_share=_REBOUND_SHARE if both_signs else _RINGING_SHARE,
        history=zeros((1 << (step + 2 * exclusion).bit_length(), lanes), np.float32),
        places_um=constant(places_um),
        neighbours=constant(neighbours, np.uint32),
        near=constant((apart_um <= radius_um).sum(1), np.int64),
        reached=constant((apart_um <= _REACH * radius_um).sum(1), np.int64),
        rested=zeros(len(shanks), np.int64),
        rings_until=zeros(len(shanks), np.int64),
        ringing_uv=zeros(len(shanks), np.float32),
        sizes_uv=zeros(neighbours.shape[1]),
    )


@inner
def remember(peaks: Peaks, block: Singles2, afresh: bool) -> int:
    """Take a filtered block. Returns the first of as many times that can now be judged."""
    history = peaks.history
    for row in range(len(history) if afresh else 0):
        for lane in range(0, history.shape[1], SINGLES):
            store(history, (row, lane), 0.0)
    for sample in range(len(block)):
        row = (peaks.written + sample) & (len(history) - 1)
        for lane in range(0, history.shape[1], SINGLES):
            store(history, (row, lane), load(block, (sample, lane)))
    peaks.written += len(block)
    return peaks.written - len(block) - peaks.exclusion


@inner
def any_above(peaks: Peaks, detector: SpikeDetector, time: int, first: int) -> bool:
    """Whether a site of the vector that begins at lane `first` is above its threshold."""
    value = load(peaks.history, (time & (len(peaks.history) - 1), first))
    height = larger(value * detector.positive, value * -detector.negative)
    return largest(height - load(detector.thresholds, first)) > 0


@inner
def _height(peaks: Peaks, detector: SpikeDetector, time: int, lane: int) -> float:
    value = peaks.history[np.uint64(time & (len(peaks.history) - 1)), np.uint64(lane)]
    return max(value * detector.positive, -value * detector.negative)


@inner
def _ringing_uv(peaks: Peaks, time: int, lane: int) -> float:
    faded = max(time - peaks.rings_until[lane], 0) / peaks.fading
    return peaks.ringing_uv[lane] * math.exp(-faded) if faded < 10 else 0.0


@inner
def is_peak(peaks: Peaks, detector: SpikeDetector, time: int, lane: int) -> bool:
    """A noisy site neither has a peak nor hides another's."""
    height, thresholds = _height(peaks, detector, time, lane), detector.thresholds
    if height <= thresholds[lane] or detector.muted[lane] or time < peaks.rested[lane]:
        return False
    if height <= thresholds[lane] + _ringing_uv(peaks, time, lane):
        return False
    for turn in range(2 * peaks.exclusion + 1):  # 0, 1, -1, 2, ...: most fail at once
        moment = time + (turn + 1) // 2 * (1 if turn & 1 else -1)
        for index in range(peaks.near[lane]):
            other = peaks.neighbours[lane, index]
            rival = _height(peaks, detector, moment, other)
            if rival > height and rival > thresholds[other] and not detector.muted[other]:
                return False
    return True


@inner
def measure(peaks: Peaks, detector: SpikeDetector, time: int, lane: int) -> None:
    """Set the position and amplitude of the spike that peaks here, and keep it from counting twice.

    Its size on each site is fitted with the peak's own waveform, which is less noisy than one
    sample. The position is the centre of mass of those sizes above a floor, so that a site comes
    in and goes out smoothly as the cell drifts. The amplitude is their root sum of squares,
    which depends far less than the largest does on whether the cell faces a site.
    """
    history, sizes_uv, mask = peaks.history, peaks.sizes_uv, len(peaks.history) - 1
    height, count = _height(peaks, detector, time, lane), peaks.reached[lane]
    for index in range(count):
        sizes_uv[index] = 0.0
    for moment in range(time - peaks.shape, time + peaks.shape + 1):
        row = np.uint64(moment & mask)
        for index in range(count):
            sizes_uv[index] += history[row, lane] * history[row, peaks.neighbours[lane, index]]
    scale = height / sizes_uv[0]
    weights = x_um = y_um = squares = 0.0
    for index in range(count):
        other = peaks.neighbours[lane, index]
        size_uv = 0.0 if detector.muted[other] else min(sizes_uv[index] * scale, 1.2 * height)
        weight = max(size_uv - _FLOOR_SHARE * height, 0.0)
        weights, squares = weights + weight, squares + max(size_uv, 0.0) ** 2
        x_um += weight * peaks.places_um[other, 0]
        y_um += weight * peaks.places_um[other, 1]
        if peaks.ringing_share * size_uv > _ringing_uv(peaks, time, other):
            peaks.ringing_uv[other] = peaks.ringing_share * size_uv
            peaks.rings_until[other] = time + peaks.ringing
        if index < peaks.near[lane]:
            peaks.rested[other] = max(peaks.rested[other], time + peaks.exclusion + 1)
    peaks.rested[lane] = time + detector.refractory
    peaks.x_um, peaks.y_um = x_um / weights, y_um / weights
    peaks.amplitude_uv = math.sqrt(squares)
