"""The exponential running means of the real-time code, over a whole array at once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from oe_replay_plugin._frontend.lfp.noise_scale import running_rate


def running_mean(values: NDArray[Any], time_s: float, rate_hz: float) -> NDArray[np.float64]:
    """Along the first axis, with the time constant `time_s`."""
    return _exponential_mean(values, running_rate(time_s, rate_hz))


def smoothed(values: NDArray[Any], window_s: float, rate_hz: float) -> NDArray[np.float64]:
    """As `running_mean`, for the kernels that weight a step by its share of the window."""
    return _exponential_mean(values, min(1 / (window_s * rate_hz), 1.0))


def _exponential_mean(values: NDArray[Any], share: float) -> NDArray[np.float64]:
    return signal.lfilter([share], [1, share - 1], values, axis=0)
