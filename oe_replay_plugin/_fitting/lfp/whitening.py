"""Whitening by linear prediction, with one FIR filter for each channel."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, signal

SPECTRUM_POINTS = 2048


def whitening_filters(
    density: NDArray[np.float64], assumed: NDArray[np.float64], band: NDArray[np.bool_], order: int
) -> NDArray[np.float64]:
    """(channels, order + 1) the prediction-error filters of the `assumed` spectrum.

    They are scaled so that the measured `density` comes out with a mean of 1 in the `band`. Both
    spectra are (frequencies, channels), from a real FFT of `SPECTRUM_POINTS`.
    """
    lags = np.fft.irfft(assumed, axis=0)[: order + 1]
    taps = np.array([linalg.solve_toeplitz(column, np.eye(len(lags))[0]) for column in lags.T])
    passed = abs(np.fft.rfft(taps.T, SPECTRUM_POINTS, axis=0)) ** 2 * density
    return taps / np.sqrt(passed[band].mean(0))[:, None]


def filter_channels(taps: NDArray[np.number], lfp: NDArray[np.float64]) -> NDArray[np.float64]:
    """`lfp` (samples, channels) through each channel's own row of `taps`."""
    return np.column_stack([signal.lfilter(t, 1, x) for t, x in zip(taps, lfp.T, strict=True)])
