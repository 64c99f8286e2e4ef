"""When the simulated animal runs, rests and replays."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from .settings import AnimalSettings, Draw

FIRST_REST_S = 2.5
REST_S = (6.0, 8.0)
MEAN_RUN_SPEED_CM_S = (42.0, 58.0)
FIRST_EVENT_AFTER_S = (1.0, 1.5)
EVENT_INTERVAL_S = (1.7, 2.9)
QUIET_BEFORE_RUN_S = 0.6
EVENT_LENGTH_S = (0.03, 0.15)
REPLAY_SPEED_M_S = (5.0, 15.0)
RIPPLE_UV = (50.0, 280.0)
SLEEP_BOX_CM = (280.0, 240.0)


class Event(NamedTuple):
    """One ripple and its replay. Places are on the maze's linear axis, and in x and y."""

    start_s: float
    end_s: float
    arm: str
    start_cm: float
    end_cm: float
    start_x_cm: float
    start_y_cm: float
    end_x_cm: float
    end_y_cm: float
    speed_m_s: float
    ripple_uv: float
    ripple_hz: float


class Behaviour:
    """The plan of a whole recording: a few numbers for each run and each event."""

    def __init__(self, settings: AnimalSettings) -> None:
        self._settings, self._maze = settings, settings.maze
        self._runs = np.array(list(self._plan_runs()))
        rng = settings.rng(Draw.REPLAYS)
        planned = (self._plan_event(start_s, rng) for start_s in self._event_starts(rng))
        self._events = list(itertools.takewhile(lambda e: e.end_s < settings.seconds, planned))
        self.events = pd.DataFrame(self._events, columns=Event._fields).astype(
            Event.__annotations__
        )
        self._spans_s = self.events[["start_s", "end_s"]].to_numpy().T.copy()

    def events_between(self, start_s: float, stop_s: float) -> list[tuple[int, Event]]:
        """The events that reach into a stretch, with their numbers."""
        starts, ends = self._spans_s
        numbers = range(np.searchsorted(ends, start_s), np.searchsorted(starts, stop_s))
        return [(number, self._events[number]) for number in numbers]

    def position(self, times: ArrayLike) -> NDArray[np.float64]:
        """(n, 2) x and y of the head in cm, which sways a little about the track's midline."""
        seconds = np.atleast_1d(np.asarray(times, float))
        sway = 0.5 * np.sin(seconds[:, None] * [0.9, 1.3]) * np.cos(seconds[:, None] * [0.23, 0.31])
        progress, (_, _, before_cm, length_cm) = self._progress(seconds)
        run_cm = length_cm * (1 - np.cos(np.pi * progress)) / 2
        places_cm = self._maze.on_tour(before_cm + run_cm) + sway
        enters_s, leaves_s = self._settings.in_box_s
        in_box = (seconds >= enters_s) & (seconds < leaves_s)
        places_cm[in_box] = np.array(SLEEP_BOX_CM) + 0.2 * sway[in_box]
        return places_cm

    def speed(self, times: ArrayLike) -> NDArray[np.float64]:
        """(n,) speed along the track in cm/s."""
        progress, (start_s, end_s, _, length_cm) = self._progress(np.atleast_1d(times))
        return length_cm / (end_s - start_s) * np.pi / 2 * np.sin(np.pi * (progress % 1))

    def running(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """(n,) how far the brain is in its theta state, from 0 at rest to 1."""
        return np.tanh(self.speed(times) / 12)

    @staticmethod
    def theta_phase(times: NDArray[np.float64]) -> NDArray[np.float64]:
        """(n,) radians of a rhythm that wanders between about 7 and 9 Hz."""
        return 2 * np.pi * 8 * times + 2.1 * np.sin(1.37 * times) + 0.6 * np.sin(4.51 * times)

    def _progress(self, times: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The share done of the latest run, and that run's (4, n) plan."""
        plan = self._runs[np.searchsorted(self._runs[1:, 0], times)].T
        return np.clip((times - plan[0]) / (plan[1] - plan[0]), 0, 1), plan

    def _plan_runs(self) -> Iterator[tuple[float, float, float, float]]:
        """Start, end, distance run before and length, up to the first run after the recording.

        A run that sleep would cut waits until the animal is back on the track.
        """
        rng, seconds = self._settings.rng(Draw.BOUTS), self._settings.seconds
        start_s, before_cm = 1e9 if self._settings.asleep else FIRST_REST_S, 0.0
        sleeps_s, wakes_s = self._settings.sleep_s or (np.inf, np.inf)
        for length_cm in itertools.cycle(self._maze.runs_cm):
            length_s = length_cm / rng.uniform(*MEAN_RUN_SPEED_CM_S)
            if start_s + length_s > sleeps_s:
                start_s = max(start_s, wakes_s + FIRST_REST_S)
            end_s = start_s + length_s
            yield start_s, end_s, before_cm, length_cm
            if start_s > seconds:
                return
            start_s, before_cm = end_s + rng.uniform(*REST_S), before_cm + length_cm

    def _event_starts(self, rng: np.random.Generator) -> Iterator[float]:
        rest_start_s = 0.0
        for run_start_s, run_end_s, _, _ in self._runs:
            start_s = rest_start_s + rng.uniform(*FIRST_EVENT_AFTER_S)
            while start_s < run_start_s - QUIET_BEFORE_RUN_S:
                yield start_s
                start_s += rng.uniform(*EVENT_INTERVAL_S)
            rest_start_s = run_end_s

    def _plan_event(self, start_s: float, rng: np.random.Generator) -> Event:
        length_s = EVENT_LENGTH_S[0] + np.ptp(EVENT_LENGTH_S) * rng.beta(1.6, 2.2)
        arm, edge = self._maze.arms[rng.integers(len(self._maze.arms))]
        near_cm, far_cm = self._maze.edge_bounds_cm[edge : edge + 2]
        near_cm += self._maze.junction_margin_cm
        slowest, fastest = REPLAY_SPEED_M_S
        speed_m_s = rng.uniform(slowest, min(fastest, (far_cm - near_cm) / 100 / length_s))
        path_cm = 100 * speed_m_s * length_s
        places_cm = rng.permutation(rng.uniform(near_cm, far_cm - path_cm) + np.array([0, path_cm]))
        return Event._make(
            [
                *(start_s, start_s + length_s, arm),
                *places_cm,
                *self._maze.on_axis(places_cm).ravel(),
                speed_m_s,
                np.clip(rng.lognormal(np.log(100), 0.4), *RIPPLE_UV),
                rng.uniform(165, 205),
            ]
        )
