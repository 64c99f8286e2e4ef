"""The offline z-score ripple detector of Kay et al. (2016), which uses past and future samples."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import signal

from oe_replay_plugin._errors import ReplayError

RIPPLE_BAND_HZ = (150.0, 250.0)
SMOOTHING_SD_S = 0.004
_TRANSITION_HZ = 10.0
_STOP_BAND_DB = 45.0


def checked_lfp(lfp: ArrayLike, rate_hz: float, band_hz: tuple[float, float]) -> NDArray:
    """The LFP as (samples, channels), if it can hold the band."""
    if not 0 < band_hz[0] < band_hz[1] < rate_hz / 2:
        raise ReplayError(
            f"An LFP sampled at {rate_hz:g} Hz cannot hold the band {band_hz[0]:g}-{band_hz[1]:g} "
            f"Hz. Choose a band between 0 and {rate_hz / 2:g} Hz, the lower edge first."
        )
    samples = np.asarray(lfp)
    if samples.ndim not in (1, 2):
        raise ReplayError(f"The LFP has the shape {samples.shape}. Give (samples, channels).")
    return samples if samples.ndim == 2 else samples[:, None]


def runs(mask: NDArray[np.bool_]) -> NDArray[np.int64]:
    """(runs, 2): the first index of each run of True, and the index after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def bridged(channel: NDArray[np.floating], known: NDArray[np.bool_]) -> NDArray[np.float64]:
    """One channel with a straight line across each stretch that is not known."""
    return np.interp(np.arange(len(channel)), np.flatnonzero(known), channel[known])


def analytic_band(
    channel: NDArray[np.float64], rate_hz: float, band_hz: tuple[float, float]
) -> NDArray[np.complex128]:
    """One channel's zero-phase band-pass as an analytic signal, whose size is the envelope."""
    kernel = _analytic_band_pass(rate_hz, band_hz)
    padded = np.pad(channel - channel.mean(), len(kernel) // 2, "reflect", reflect_type="odd")
    return signal.oaconvolve(padded, kernel, "valid")


def ripple_zscore(
    lfp: ArrayLike, rate_hz: float, band_hz: tuple[float, float] = RIPPLE_BAND_HZ
) -> NDArray[np.float64]:
    """The z-scored root of the smoothed band power, summed over the channels: (samples,).

    A channel that is flat or wholly missing is left out. The result is NaN where any other channel
    is missing, and 0 throughout if no channel is left.
    """
    samples = checked_lfp(lfp, rate_hz, band_hz)
    power, present = np.zeros(len(samples)), np.ones(len(samples), bool)
    for channel in samples.T:
        known = np.isfinite(channel)
        if not known.any() or channel[known].min() == channel[known].max():
            continue
        power += np.abs(analytic_band(bridged(channel, known), rate_hz, band_hz)) ** 2
        present &= known
    if not power.any():
        return power
    if not present.any():
        return np.full(len(samples), np.nan)
    width = SMOOTHING_SD_S * rate_hz
    window = signal.windows.gaussian(2 * round(5 * width) + 1, width)
    amplitude = np.sqrt(np.abs(signal.oaconvolve(power, window, "same")))
    amplitude[~present] = np.nan
    return (amplitude - np.nanmean(amplitude)) / (np.nanstd(amplitude) or 1.0)


def excursions(
    z: ArrayLike, rate_hz: float, threshold_z: float, min_duration_ms: float
) -> NDArray[np.float64]:
    """Runs of `z` (samples,) at or above a threshold, extended for as long as it is at least 0.

    A run lasts from its first sample to its last, and NaN ends it. Runs that meet when extended
    are one event. Returns (events, 3): start_s, end_s and peak_z, in seconds from `z[0]`.
    """
    trace = np.asarray(z, float)
    cores, extents = runs(trace >= threshold_z), runs(trace >= min(threshold_z, 0))
    cores = cores[cores[:, 1] - 1 - cores[:, 0] >= min_duration_ms * rate_hz / 1000 - 1e-9]
    extents = extents[np.unique(np.searchsorted(extents[:, 0], cores[:, 0], "right") - 1)]
    peaks = [trace[first:stop].max() for first, stop in extents]
    return np.column_stack([extents[:, 0] / rate_hz, (extents[:, 1] - 1) / rate_hz, peaks])


def offline_ripples(
    lfp: ArrayLike,
    rate_hz: float,
    band_hz: tuple[float, float] = RIPPLE_BAND_HZ,
    threshold_z: float = 2.0,
    min_duration_ms: float = 15.0,
) -> NDArray[np.float64]:
    """The ripples in `lfp` (samples, channels): (events, 3) start_s, end_s and peak_z."""
    return excursions(ripple_zscore(lfp, rate_hz, band_hz), rate_hz, threshold_z, min_duration_ms)


def _analytic_band_pass(rate_hz: float, band_hz: tuple[float, float]) -> NDArray[np.complex128]:
    """A zero-phase filter of the band's positive frequencies: its output's size is the envelope."""
    length, beta = signal.kaiserord(_STOP_BAND_DB, _TRANSITION_HZ / (rate_hz / 2))
    half_width_hz = (band_hz[1] - band_hz[0] + _TRANSITION_HZ) / 2
    once = signal.firwin(length, half_width_hz, window=("kaiser", beta), fs=rate_hz)
    low_pass = signal.convolve(once, once)  # forwards and backwards
    lags_s = np.arange(1 - length, length) / rate_hz
    return 2 * low_pass * np.exp(2j * np.pi * np.mean(band_hz) * lags_s)
