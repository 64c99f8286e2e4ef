"""Causal band-pass ripple detectors to compare with.

Each is a trace followed by `threshold_events`, so that a sweep of thresholds filters only once.
Events are (n, 3): onset_s, trigger_s and end_s, in seconds from the first sample. A trace is NaN
where the LFP is missing.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oe_replay_plugin._fitting.lfp.offline_ripples import RIPPLE_BAND_HZ, runs

from .causal_band import (
    BUTTERWORTH_ORDER,
    SHORT_WINDOW_MS,
    band_power,
    bandpass_trace,
    trailing_mean,
)

LONG_WINDOW_MS = 2000.0


def two_window_trace(
    lfp: ArrayLike,
    rate_hz: float,
    band_hz: tuple[float, float] = RIPPLE_BAND_HZ,
    short_ms: float = SHORT_WINDOW_MS,
    long_ms: float = LONG_WINDOW_MS,
    order: int = BUTTERWORTH_ORDER,
) -> NDArray[np.float64]:
    """Each channel's band RMS in a short window over that in a long one: (samples, channels)."""
    power = band_power(lfp, rate_hz, band_hz, order)
    short, long = (trailing_mean(power, ms, rate_hz) for ms in (short_ms, long_ms))
    return np.sqrt(short / np.maximum(long, 1e-12))


def two_window_events(
    lfp: ArrayLike,
    rate_hz: float,
    band_hz: tuple[float, float] = RIPPLE_BAND_HZ,
    ratio: float = 3.0,
    min_duration_ms: float = 8.0,
) -> NDArray[np.float64]:
    """The paper's causal detector: the union over channels of the ratio's long enough runs."""
    trace = two_window_trace(lfp, rate_hz, band_hz)
    return threshold_events(trace, rate_hz, ratio, min_duration_ms)


def bandpass_events(
    lfp: ArrayLike,
    rate_hz: float,
    baseline_lfp: ArrayLike,
    band_hz: tuple[float, float] = RIPPLE_BAND_HZ,
    threshold_sd: float = 4.0,
    min_duration_ms: float = 0.0,
) -> NDArray[np.float64]:
    """The threshold detector that most closed-loop experiments use."""
    trace = bandpass_trace(lfp, rate_hz, baseline_lfp, band_hz)
    return threshold_events(trace, rate_hz, threshold_sd, min_duration_ms)


def threshold_events(
    trace: ArrayLike, rate_hz: float, threshold: float, min_duration_ms: float = 0.0
) -> NDArray[np.float64]:
    """Runs of a (samples,) or (samples, channels) trace above a threshold.

    A run triggers if it is still above `min_duration_ms` after its onset, and ends at the first
    sample that is not. Runs of different channels that meet are one event, with the onset and the
    trigger of the earliest.
    """
    above = np.atleast_2d(np.transpose(trace)) > threshold
    wait = math.ceil(min_duration_ms * rate_hz / 1000 - 1e-9)
    spans = np.concatenate([runs(channel) for channel in above])
    spans = spans[spans[:, 1] - spans[:, 0] > wait]
    onsets, ends = np.sort(spans, axis=0).T
    apart = np.flatnonzero(onsets[1:] > ends[:-1])
    onsets, ends = np.append(onsets[:1], onsets[apart + 1]), np.append(ends[apart], ends[-1:])
    return np.column_stack([onsets, onsets + wait, ends]) / rate_hz
