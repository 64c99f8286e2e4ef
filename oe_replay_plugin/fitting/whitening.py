"""The filter that flattens the LFP's background, and the level at which its output is held."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, signal

from ..inference.conditioner import HUM_TRACKING_S, POWER_SMOOTHING_S
from ..model.oscillators import Conditioning
from .offline_ripples import analytic_band, bridged, runs
from .oscillator_em import cut_pieces

LENGTH_S = 0.012
ENVELOPE_S, ENVELOPE_LAG_S = 0.024, 0.002
ADAPTATION_S = 30.0
# Gamma and spikes make the ripple band's flanks heavy-tailed, so they are taken to be louder than
# they are on average. The floor, relative to the band, keeps out what a low-pass removed.
LOW_FLANK = 3.0
HIGH_FLANK = 3.0
FLOOR = 0.02


def fit_conditioning(
    lfp: NDArray[np.floating], calm: NDArray[np.bool_], rate_hz: float, band_hz: tuple[float, float]
) -> tuple[Conditioning, NDArray[np.float64], NDArray[np.float64]]:
    """Also the conditioned LFP, and (samples,) the causal ripple-band power over all channels.

    In the ripple band, the conditioned background has the level of unit white noise.
    `lfp` is (samples, channels) with NaN where it is missing; `calm` marks its background.
    """
    harmonics = {mains * order for mains in (50.0, 60.0) for order in range(2, 9)}
    hum_hz = np.array(sorted(hertz for hertz in harmonics if hertz < 0.45 * rate_hz))
    known = np.isfinite(lfp).all(1)
    filled = np.column_stack([bridged(channel, known) for channel in lfp.T])
    notches = [signal.iirnotch(hertz, hertz * np.pi * HUM_TRACKING_S, rate_hz) for hertz in hum_hz]
    clean = signal.sosfilt([np.concatenate(notch) for notch in notches], filled - filled[0], axis=0)

    pieces = cut_pieces(clean, runs(calm), round(0.17 * rate_hz), 1000)
    frequency_hz, density = signal.periodogram(pieces, rate_hz, "blackmanharris", 2048, axis=0)
    density = density.mean(1) * rate_hz / 2
    low, high = frequency_hz < 0.97 * band_hz[0], frequency_hz > band_hz[1]
    level = density[np.searchsorted(frequency_hz, 1.1 * band_hz[0])]
    assumed = (
        density * np.select([low, high], [LOW_FLANK, HIGH_FLANK], 1.0)[:, None] + FLOOR * level
    )
    lags = np.fft.irfft(assumed, axis=0)[: round(LENGTH_S * rate_hz) + 1]
    taps = np.array([linalg.solve_toeplitz(column, np.eye(len(lags))[0]) for column in lags.T])
    passed = abs(np.fft.rfft(taps.T, 2048, axis=0)) ** 2 * density
    taps /= np.sqrt(passed[~(low | high)].mean(0))[:, None]

    white = np.column_stack(
        [signal.lfilter(own, 1, channel) for own, channel in zip(taps, clean.T, strict=True)]
    )
    envelope = np.array(
        [
            _envelope_filter(own, analytic_band(raw, rate_hz, band_hz), known, rate_hz)
            for own, raw in zip(white.T, clean.T, strict=True)
        ]
    )
    power = np.column_stack(
        [
            abs(signal.lfilter(own @ [1, 1j], 1, channel)) ** 2
            for own, channel in zip(envelope, white.T, strict=True)
        ]
    )
    median = np.median(smoothed(power, POWER_SMOOTHING_S, rate_hz)[known], 0)
    white[~known] = np.nan
    return Conditioning(taps, envelope, median, hum_hz, ADAPTATION_S), white, power.sum(1)


def smoothed(values: NDArray[np.float64], window_s: float, rate_hz: float) -> NDArray[np.float64]:
    """The exponential running mean along the first axis, as the real-time code keeps it."""
    share = min(1 / (window_s * rate_hz), 1.0)
    return signal.lfilter([share], [1, share - 1], values, axis=0)


def _envelope_filter(
    white: NDArray[np.float64],
    band: NDArray[np.complex128],
    known: NDArray[np.bool_],
    rate_hz: float,
) -> NDArray[np.float64]:
    """(taps, 2) the least-squares estimate, from the past alone, of the band a moment ago."""
    length, lag = round(ENVELOPE_S * rate_hz), round(ENVELOPE_LAG_S * rate_hz)
    steps = np.flatnonzero(ndimage.minimum_filter1d(known, 4 * length, mode="constant"))
    steps = steps[:: -(-len(steps) // 100_000)]
    past = white[steps[:, None] - np.arange(length)]
    # Each stretch counts alike whatever its size, so that a few artefacts cannot shape the filter.
    weighted = past.T / (np.mean(past**2, 1) + 1)
    target = np.column_stack([band[steps - lag].real, band[steps - lag].imag])
    return np.linalg.solve(weighted @ past + 1e-3 * len(steps) * np.eye(length), weighted @ target)
