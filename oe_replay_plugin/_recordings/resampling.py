"""One stream's channels at the times of another's samples, from no later sample than each time.

Recordings and the live client both use this, so they give the same numbers.
"""

import numpy as np
from numpy.typing import NDArray

HISTORY = 17  # how many samples `interpolated` looks back
# A slow, coarse channel often repeats a value for the 2 ms after which the front end takes a
# fast one for flat. So each sample keeps this much of two earlier ones.
_ECHO = np.float32(2**-10)
_EXACT = 1e-6  # of a sample, so that rounding does not move a whole number to the one before


def rate_ratio(rate_hz: float, main_rate_hz: float) -> float:
    """Samples for each one of the main stream, on one clock. Stated rates are rounded."""
    divisor = max(round(main_rate_hz / rate_hz), 1)
    ratio = rate_hz / main_rate_hz
    return 1 / divisor if abs(ratio * divisor - 1) < 1e-4 else ratio


def latest(places: NDArray[np.float64] | float) -> NDArray[np.int64]:
    """The last sample at or before each place, which counts samples with fractions."""
    return np.floor(places + _EXACT).astype(np.int64)


def held(data: NDArray[np.float32], places: NDArray[np.float64]) -> NDArray[np.float32]:
    """(channels, places) the last sample of (channels, samples). Steps stay steps."""
    return data.take(latest(places), axis=1, mode="clip")


def interpolated(data: NDArray[np.float32], places: NDArray[np.float64]) -> NDArray[np.float32]:
    """(channels, places) on a line through the last two samples, and so one sample late.

    Held samples would make a ripple a staircase, whose edges pass for muscle noise.
    """
    columns = np.arange(data.shape[1])
    early, earlier = (data.take(columns - lag, axis=1, mode="clip") for lag in (8, HISTORY - 1))
    data = (data + (early + earlier - 2 * data) * _ECHO).astype(np.float32, copy=False)
    before = data.take(columns - 1, axis=1, mode="clip")
    samples = latest(places)
    result = (data - before).take(samples, axis=1, mode="clip")
    result *= (places - samples).round(6).astype(np.float32)
    result += before.take(samples, axis=1, mode="clip")
    return result
