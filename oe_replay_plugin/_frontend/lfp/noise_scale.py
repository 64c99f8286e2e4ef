"""Divides the conditioned LFP by its noise scale: (L3) to (L5) of docs/model.md."""

import math

import numpy as np

from oe_replay_plugin._model.ripple_parts import Scaling
from oe_replay_plugin._native.bundle import Bundle, Doubles1, Doubles2, constant, zeros
from oe_replay_plugin._native.compiling import inner
from oe_replay_plugin._native.lanes import DOUBLES, load, spread, store, total

_TINY = 1e-100  # keeps silence from decaying into denormal numbers
_UNSCALED = Scaling(1.0, np.zeros((2, 1)), 1.0, 1.0, (0.0, 0.0, 0.0), math.inf, 1.0)


class NoiseScale(Bundle):
    channels: int
    row: int  # of `history`, for the next sample
    floor: float
    brief_rate: float
    bout_rate: float
    below: float  # the brief running mean of the power below the band
    above: float  # and of that above it
    bout: float  # the long one of that above it
    ceiling: float
    peak_kept: float  # from one step to the next
    peak: float
    noisy: bool  # the noise variance is above its floor
    weights: Doubles1  # of those three
    sides: Doubles2  # (2, taps)
    history: Doubles2  # (taps, 8) a ring


def running_rate(time_s: float, rate_hz: float) -> float:
    """The share of the newest step in a running mean with this time constant."""
    return -math.expm1(-1 / (time_s * rate_hz))


def make_noise_scale(scaling: Scaling | None, channels: int, rate_hz: float) -> NoiseScale:
    scaling = scaling or _UNSCALED
    return NoiseScale(
        channels=channels,
        floor=scaling.floor,
        brief_rate=running_rate(scaling.brief_s, rate_hz),
        bout_rate=running_rate(scaling.bout_s, rate_hz),
        ceiling=scaling.ceiling,
        peak_kept=1 - running_rate(scaling.ceiling_s, rate_hz),
        weights=constant(scaling.weights),
        sides=constant(scaling.sides),
        history=zeros((scaling.sides.shape[1], DOUBLES)),
    )


@inner
def divide_by_noise(scale: NoiseScale, sample: Doubles1) -> None:
    """Turn u into y in place. `sample` is (8,), with zeros beyond the channels."""
    history, row, u = scale.history, scale.row, load(sample, 0)
    store(history, (row, 0), u)
    scale.row = row + 1 if row + 1 < len(history) else 0
    low, high = spread(0.0), spread(0.0)
    for lag in range(len(history)):
        low += load(history, (row, 0)) * scale.sides[0, lag]
        high += load(history, (row, 0)) * scale.sides[1, lag]
        row = row - 1 if row else len(history) - 1
    below = total(low * low) / scale.channels + _TINY  # (L3)
    above = total(high * high) / scale.channels + _TINY
    scale.below += (below - scale.below) * scale.brief_rate
    scale.above += (above - scale.above) * scale.brief_rate
    scale.bout += (above - scale.bout) * scale.bout_rate
    weights = scale.weights
    noise = max(weights[0] * scale.below, weights[1] * scale.above, weights[2] * scale.bout)
    variance, scale.noisy = max(noise, scale.floor), noise > scale.floor  # (L4)
    square = total(u * u) / (scale.channels * variance) + _TINY
    scale.peak = max(square, scale.peak * scale.peak_kept)  # (L5)
    store(sample, 0, u / math.sqrt(variance * max(scale.peak / scale.ceiling, 1.0)))
