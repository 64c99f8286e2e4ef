"""The error of the decoded place while the animal runs, and the causal filter that is its rival."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._config import Config
from oe_replay_plugin._features import Features
from oe_replay_plugin._frontend.position import follow
from oe_replay_plugin._inference.transitions.movement import replay_dynamics
from oe_replay_plugin._model.track import Track

TICK_S = 0.02
WALKS_CM = (10.0, 15.0, 20.0, 35.0)  # in a second
_LEAST_HZ = 0.05


@dataclass(frozen=True)
class Running:
    """A stretch in ticks of `TICK_S`.

    Attributes:
        times_s: (ticks,) the end of each.
        bins: (ticks,) the animal's while it runs on the track, and otherwise -1.
        ticks, cells: (spikes,) of the spikes that belong to a cell.
    """

    times_s: NDArray[np.float64]
    bins: NDArray[np.int64]
    ticks: NDArray[np.int64]
    cells: NDArray[np.int64]

    @classmethod
    def of(
        cls, features: Features, cells: NDArray[np.int64], track: Track, config: Config
    ) -> "Running":
        times_s = np.arange(features.span[0] + TICK_S, features.span[1], TICK_S, dtype=np.float64)
        frames = features.position_times, features.position
        animal = follow(track, config.position, config.track.off_track_cm, *frames, times_s)
        bins = np.where(animal.speed_cm_s > config.fit.run_speed_cm_s, animal.bin, -1)
        ticks = np.searchsorted(times_s, features.spike_times)
        kept = (cells >= 0) & (ticks < len(times_s))
        return cls(times_s, bins, ticks[kept], cells[kept])

    def errors_cm(self, decoded: NDArray[np.int64], track: Track) -> NDArray[np.float64]:
        """Along the track, of the (ticks,) decoded bins at which the animal runs."""
        return track.distances_cm[self.bins, decoded][self.bins >= 0]


class RandomWalkFilter:
    """The usual causal Bayesian decoder: Poisson cells, and a place that walks at random.

    Of `WALKS_CM` it takes the walk with the least median error on the stretch that it is fitted on.
    """

    def __init__(self, fitted: Running, cells: int, track: Track, bandwidth_cm: float) -> None:
        kernel = np.exp(-0.5 * (track.distances_cm / bandwidth_cm) ** 2)
        counts, at = np.zeros((cells, track.n_bins)), fitted.bins[fitted.ticks]
        np.add.at(counts, (fitted.cells[at >= 0], at[at >= 0]), 1)
        visits = np.bincount(fitted.bins[fitted.bins >= 0], minlength=track.n_bins)
        self._rates_hz = counts @ kernel / np.maximum(visits @ kernel * TICK_S, TICK_S) + _LEAST_HZ
        self._track = track
        errors = [np.median(fitted.errors_cm(self._decode(fitted, w), track)) for w in WALKS_CM]
        self.walk_cm = WALKS_CM[np.argmin(errors)]

    def decode(self, stretch: Running) -> NDArray[np.int64]:
        """(ticks,) the likeliest bin."""
        return self._decode(stretch, self.walk_cm)

    def _decode(self, stretch: Running, walk_cm: float) -> NDArray[np.int64]:
        walk = replay_dynamics(self._track, TICK_S, walk_cm * TICK_S**0.5, ()).transition.T.tocsr()
        log_rates, silence = np.log(self._rates_hz), -TICK_S * self._rates_hz.sum(0)
        belief, decoded = np.ones(len(silence)), np.zeros(len(stretch.times_s), np.int64)
        ends = np.searchsorted(stretch.ticks, np.arange(len(decoded) + 1))
        for tick in range(len(decoded)):
            logs = silence + log_rates[stretch.cells[ends[tick] : ends[tick + 1]]].sum(0)
            belief = (walk @ belief + 1e-30) * np.exp(logs - logs.max())
            belief /= belief.sum()
            decoded[tick] = belief.argmax()
        return decoded
