"""Population bursts as the offline detector finds them, and the spike count as a causal rival."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from oe_replay_plugin._config.rig import PositionConfig
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting.lfp.offline_ripples import runs
from oe_replay_plugin._frontend.position import follow

from .matching import match

BIN_S, SMOOTHING_S = 0.001, 0.015
EDGE_Z, PEAK_Z, FEWEST_CELLS, STILL_CM_S = 1.0, 3.0, 5, 4.0
COUNT_S, COUNT_STILL_CM_S = 0.05, 10.0
_SPEED_SMOOTHING_S, _TICK_S = 0.25, 0.02


def offline_speed(features: Features, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
    """The animal's speed in cm/s, from frames before and after; 0 without position."""
    seen = np.isfinite(features.position).all(1)
    if seen.sum() < 2:
        return np.zeros(len(times_s))
    frames_s = features.position_times[seen]
    ticks_s = np.arange(frames_s[0], frames_s[-1] + _TICK_S, _TICK_S)
    path_cm = np.array([np.interp(ticks_s, frames_s, axis) for axis in features.position[seen].T])
    moves_cm = ndimage.gaussian_filter1d(path_cm, _SPEED_SMOOTHING_S / _TICK_S, order=1)
    return np.interp(times_s, ticks_s, np.linalg.norm(moves_cm, axis=0) / _TICK_S, 0.0, 0.0)


def reference_bursts(features: Features, cells: NDArray[np.int64]) -> NDArray[np.float64]:
    """(bursts, 2) starts and ends. `cells` (spikes,) is -1 for a spike of no known cell."""
    start_s, stop_s = features.span
    bins = np.maximum((features.spike_times - start_s) / BIN_S, 0).astype(np.int64)
    counts = np.bincount(bins, minlength=round((stop_s - start_s) / BIN_S)).astype(float)
    rate = ndimage.gaussian_filter1d(counts, SMOOTHING_S / BIN_S)
    z = (rate - rate.mean()) / max(rate.std(), 1e-12)
    peaked = [span for span in runs(z > EDGE_Z) if z[span[0] : span[1]].max() > PEAK_Z]
    spans_s = start_s + np.reshape(peaked, (-1, 2)) * BIN_S
    members = (cells[first:end] for first, end in np.searchsorted(features.spike_times, spans_s))
    enough = np.array([len(set(own[own >= 0])) >= FEWEST_CELLS for own in members], bool)
    return spans_s[enough & (offline_speed(features, spans_s[:, 0]) < STILL_CM_S)]


class SpikeCount:
    """Triggers when the last 50 ms come to hold so many spikes, unless the animal is running."""

    def __init__(self, features: Features) -> None:
        times_s = self._times_s = features.spike_times
        self._counts = np.arange(1, len(times_s) + 1) - np.searchsorted(times_s, times_s - COUNT_S)
        frames = features.position_times, features.position
        self._still = ~(
            follow(None, PositionConfig(), 0.0, *frames, times_s).speed_cm_s > COUNT_STILL_CM_S
        )
        self._seconds = features.span[1] - features.span[0]

    def triggers_s(self, threshold: int) -> NDArray[np.float64]:
        return self._times_s[self._still & (self._counts == threshold)]

    def best_threshold(self, events_s: NDArray[np.float64]) -> int:
        """The one with the best F1 against these events; the highest among equals."""
        thresholds = np.unique(np.geomspace(2, self._counts.max(initial=2), 150).astype(int))[::-1]
        scores = [match(self.triggers_s(one), events_s, self._seconds).f1 for one in thresholds]
        return int(thresholds[np.argmax(scores)])
