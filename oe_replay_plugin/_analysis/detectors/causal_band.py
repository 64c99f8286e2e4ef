"""The causal band-pass and RMS window that most closed-loop experiments threshold."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import signal

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._fitting.lfp.offline_ripples import RIPPLE_BAND_HZ, checked_lfp, runs

BUTTERWORTH_ORDER = 4
SHORT_WINDOW_MS = 8.0


def bandpass_trace(
    lfp: ArrayLike,
    rate_hz: float,
    baseline_lfp: ArrayLike,
    band_hz: tuple[float, float] = RIPPLE_BAND_HZ,
    window_ms: float = SHORT_WINDOW_MS,
    order: int = BUTTERWORTH_ORDER,
) -> NDArray[np.float64]:
    """The band RMS over a window and the channels, in SD above its mean in `baseline_lfp`."""

    def rms(samples: ArrayLike) -> NDArray[np.float64]:
        power = trailing_mean(band_power(samples, rate_hz, band_hz, order), window_ms, rate_hz)
        return np.sqrt(_mean(np.nansum(power, axis=1), np.isfinite(power).sum(axis=1)))

    baseline = rms(baseline_lfp)
    baseline = baseline[np.isfinite(baseline)]
    if not baseline.any():
        raise ReplayError("The baseline LFP is flat or missing. Choose another stretch or channel.")
    return (rms(lfp) - baseline.mean()) / baseline.std()


def band_power(
    lfp: ArrayLike, rate_hz: float, band_hz: tuple[float, float], order: int
) -> NDArray[np.float64]:
    """The squared output of a causal Butterworth filter, which starts at rest after each gap."""
    samples = checked_lfp(lfp, rate_hz, band_hz)
    sections = signal.butter(order, band_hz, "bandpass", fs=rate_hz, output="sos")
    power = np.full(samples.shape, np.nan)
    for index, channel in enumerate(samples.T):
        for first, stop in runs(np.isfinite(channel)):
            stretch = channel[first:stop].astype(float)
            power[first:stop, index] = signal.sosfilt(sections, stretch - stretch[0]) ** 2
    return power


def trailing_mean(power: NDArray, window_ms: float, rate_hz: float) -> NDArray[np.float64]:
    """The mean of the samples that are known in the window that ends at each known sample."""
    length = max(1, round(window_ms * rate_hz / 1000))
    known = np.isfinite(power)
    total, count = np.nancumsum(power, axis=0), np.cumsum(known, axis=0)
    total[length:] -= total[:-length]
    count[length:] -= count[:-length]
    return _mean(total, count * known)


def _mean(total: NDArray, count: NDArray) -> NDArray[np.float64]:
    return np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)
