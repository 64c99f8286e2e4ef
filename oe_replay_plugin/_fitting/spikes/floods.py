"""How dense real spiking gets. An artefact in the fitted data is not taken for that."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oe_replay_plugin._control.floods import ELECTRODE_WINDOW_S
from oe_replay_plugin._control.guard import FLOOD_WINDOW_S
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting.labels import Labels
from oe_replay_plugin._fitting.running_mean import smoothed

_RANK, _ABOVE_RANK = 4, 1.15  # an artefact may lie in up to three blocks of a second
_LEAST_HZ, _LEAST_ELECTRODE_HZ = 3000.0, 300.0
_MARGIN_S = 0.05


def _peak(values: NDArray[Any], rate_hz: float) -> float:
    """The height that several of the (steps,) values' seconds reach."""
    peaks = np.sort(np.maximum.reduceat(values, np.arange(0, len(values), round(rate_hz))))
    return float(peaks[-min(_RANK, len(peaks))])


def _flood_hz(spiking_hz: NDArray[np.float64], rate_hz: float, electrodes: int) -> float:
    least_hz = max(_LEAST_ELECTRODE_HZ * electrodes, _LEAST_HZ)
    return max(2 * _ABOVE_RANK * _peak(spiking_hz, rate_hz), least_hz)


def without_floods(features: Features, rate_hz: float) -> Features:
    """Without the spikes that the node's guard would take for a flood."""
    if not features.has_spikes:
        return features
    steps = ((features.spike_times - features.spike_times[0]) * rate_hz).astype(int)
    spiking_hz = smoothed(np.bincount(steps) * rate_hz, FLOOD_WINDOW_S, rate_hz)
    flood = spiking_hz > _flood_hz(spiking_hz, rate_hz, len(np.unique(features.spike_electrodes)))
    kept = ~ndimage.maximum_filter1d(flood, 2 * round(_MARGIN_S * rate_hz) + 1)[steps]
    return features._with_spikes(kept)


def flood_limits(features: Features, labels: Labels, electrodes: int) -> dict[str, Any]:
    """The fields of a `SpikeModel` that say how dense real spiking gets.

    One electrode's rate and the spikes in a step are limited, and so measured, outside events.
    """
    steps, rate_hz = labels.step_of(features.spike_times), labels.rate_hz

    def counts(steps: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.bincount(steps, minlength=len(labels.time))

    outside = ~ndimage.maximum_filter1d(labels.in_event, 2 * round(_MARGIN_S * rate_hz) + 1)
    busiest_hz: NDArray[np.float64] = np.zeros(len(outside))
    for electrode in np.unique(features.spike_electrodes):
        own = counts(steps[features.spike_electrodes == electrode]) * rate_hz
        busiest_hz = np.maximum(busiest_hz, smoothed(own, ELECTRODE_WINDOW_S, rate_hz))
    spiking_hz = smoothed(counts(steps) * rate_hz, FLOOD_WINDOW_S, rate_hz)
    return {
        "flood_hz": _flood_hz(spiking_hz, rate_hz, electrodes),
        "busiest_electrode_hz": _ABOVE_RANK * _peak(busiest_hz * outside, rate_hz),
        "busiest_step": int(_ABOVE_RANK * _peak(counts(steps) * outside, rate_hz)),
    }
