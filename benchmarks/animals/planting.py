"""Known events among real spikes: real runs, compressed and thinned, in a rest with no events."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from oe_replay_plugin import Features
from oe_replay_plugin._config.rig import PositionConfig
from oe_replay_plugin._frontend.position import follow

from .recordings import Session

EVENT_S, COMPRESSION, EVERY_S = 0.1, 20, 3.0
RUNNING_CM_S = 12.0
WEAK, STRONG = (0.1, 0.3), (0.3, 0.7)  # the share of a run's spikes that is kept


@dataclass(frozen=True)
class Planted:
    """Attributes:
    units, event: (spikes,) each spike's unit, and its planted event or -1.
    starts_s: (events,)
    from_s, backwards: (events,) where each one's run began, and whether it is reversed.
    """

    features: Features
    units: np.ndarray
    event: np.ndarray
    starts_s: np.ndarray
    from_s: np.ndarray
    backwards: np.ndarray

    @property
    def spans_s(self) -> np.ndarray:
        return np.column_stack([self.starts_s, self.starts_s + EVENT_S])

    @property
    def cell_counts(self) -> np.ndarray:
        """(events,) how many units fire in each."""
        pairs = np.unique(np.column_stack([self.event, self.units])[self.event >= 0], axis=0)
        return np.bincount(pairs[:, 0], minlength=len(self.starts_s))


def plant(
    session: Session, kept: tuple[float, float], seconds: float = 600, seed: int = 0
) -> Planted:
    """Runs that `fit` never saw, in the last rest.

    Each unit of the rest is shifted in time by its own random amount, which keeps its rate and its
    own bursts and destroys the real events.
    """
    rng, first_s = np.random.default_rng(seed), [*session.rests.values()][-1][0]
    rest, units = session.between((first_s, first_s + seconds))
    shifts_s = rng.uniform(0, seconds, units.max() + 2)[units]
    times = (rest.spike_times + shifts_s) % seconds
    parts = [(times, rest.spike_electrodes, rest.spike_marks, units, np.full(len(units), -1))]

    maze, length_s = session.features.between(*session.maze), EVENT_S * COMPRESSION
    ticks_s = np.arange(*session.maze, 0.1)
    animal = follow(None, PositionConfig(), 0.0, maze.position_times, maze.position, ticks_s)
    fast = ndimage.minimum_filter1d(animal.speed_cm_s > RUNNING_CM_S, 21, mode="constant")
    starts_s = np.arange(EVERY_S, seconds - EVERY_S, EVERY_S)
    starts_s += rng.uniform(0, 1, len(starts_s))
    from_s = rng.choice(ticks_s[fast] - length_s / 2, len(starts_s))
    backwards = rng.random(len(starts_s)) < 0.5
    for event, start_s in enumerate(starts_s):
        run, units = session.between((from_s[event], from_s[event] + length_s))
        offsets_s = (run.spike_times - from_s[event]) / COMPRESSION
        times = start_s + (EVENT_S - offsets_s if backwards[event] else offsets_s)
        whole = (times, run.spike_electrodes, run.spike_marks, units, np.full(len(units), event))
        chosen = rng.random(len(units)) < rng.uniform(*kept)
        parts.append(tuple(column[chosen] for column in whole))
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    times, electrodes, marks, units, events = (c[np.argsort(columns[0])] for c in columns)
    features = replace(
        Features(), spike_times=times, spike_electrodes=electrodes, spike_marks=marks
    )
    return Planted(features, units, events, starts_s, from_s, backwards)
