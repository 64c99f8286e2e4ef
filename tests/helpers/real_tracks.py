"""The two real mazes of shared/data/tracks (nelpy/example-data, MIT), and a plain decoder.

The files state no pixel scale. We assume 0.3 cm a pixel, which makes the W's arms 74 cm long and
the linear track about 130 cm. They hold no spike amplitudes either: `Maze.features` makes them up.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import io

from oe_replay_plugin._config.rig import PositionConfig, TrackConfig
from oe_replay_plugin._features import Features
from oe_replay_plugin._frontend.position import follow
from oe_replay_plugin._model.track import build_track
from tests.helpers.paths import DATA

FOLDER = DATA / "tracks"
CM_PER_PIXEL = 0.3
WINDOW_S = 0.25
RUN_SPEED_CM_S = 4.0

needs_mazes = pytest.mark.skipif(not FOLDER.is_dir(), reason=f"{FOLDER} is absent")

# Read off a plot of the trajectory: the left, centre and right wells, then the foot of each arm.
_W_NODES_PIXELS = [(252, 400), (364, 400), (477, 398), (252, 153), (361, 153), (474, 153)]
_W = TrackConfig(
    shape="graph",
    nodes_cm=[(x * CM_PER_PIXEL, y * CM_PER_PIXEL) for x, y in _W_NODES_PIXELS],
    edges=[(1, 4), (4, 3), (3, 0), (4, 5), (5, 2)],
    edge_spacing_cm=(15, 0, 15, 0),
)
# The track, runs and rests. Tracking is frozen in the rests; the animal is carried in between.
_SESSIONS = {
    "linear-track": (TrackConfig(), ((4426.0, 5378.0),), ((5383.0, 6379.0),)),
    "w-maze": (_W, ((104.0, 1186.0), (2217.0, 3419.0)), ((1189.0, 2213.0), (3423.0, 4371.0))),
}


@dataclass(frozen=True, eq=False)
class Maze:
    """One session, on the recording's own clock.

    Attributes:
        units: each sorted unit's spike times in seconds.
        tetrodes: (units,) each unit's tetrode, numbered as in the file.
        position: (frames, 2) in cm, with all its glitches.
        runs, rests: (start, stop) in seconds.
    """

    name: str
    units: tuple[np.ndarray, ...]
    tetrodes: np.ndarray
    position_times: np.ndarray
    position: np.ndarray
    track_config: TrackConfig
    runs: tuple[tuple[float, float], ...]
    rests: tuple[tuple[float, float], ...]

    @property
    def halves(self):
        """A stretch to fit on and one to judge on: the two runs, or the halves of the only one."""
        if len(self.runs) == 2:
            return self.runs
        start, stop = self.runs[0]
        return (start, (start + stop) / 2), ((start + stop) / 2, stop)

    def track(self, stretch):
        """The track as it is found from the positions of a (start, stop) stretch."""
        frames = slice(*np.searchsorted(self.position_times, stretch))
        return build_track(self.track_config, self.position[frames])

    def follow(self, track, times):
        """What the tracker says at these times, with its default settings."""
        limit_cm = self.track_config.off_track_cm
        return follow(track, PositionConfig(), limit_cm, self.position_times, self.position, times)

    @property
    def spike_units(self):
        """The unit of each spike of `features`."""
        order = np.argsort(np.concatenate(self.units), kind="stable")
        return np.repeat(np.arange(len(self.units)), [len(u) for u in self.units])[order]

    def features(self, seed=0):
        """Real spike times and position, no LFP, and MADE-UP marks."""
        units = self.spike_units
        return Features(
            spike_times=np.sort(np.concatenate(self.units)),
            spike_electrodes=self.tetrodes[units],
            spike_marks=made_up_marks(units, seed),
            position_times=self.position_times,
            position=self.position,
        )


def made_up_marks(units, seed=0):
    """Each unit gets four amplitudes from 100 to 400 µV, and its spikes scatter by 15 µV."""
    rng = np.random.default_rng(seed)
    return rng.normal(rng.uniform(100, 400, (units.max() + 1, 4))[units], 15)


@functools.cache
def load_maze(name):
    """Load "linear-track" or "w-maze". The result is shared, so its arrays are read-only."""
    session = _SESSIONS[name]
    body = (FOLDER / name / "trajectory.videoPositionTracking").read_bytes()
    frames = np.frombuffer(body.partition(b"<End settings>\n")[2], [("t", "<u4"), ("xy", "<u2", 4)])
    file = io.loadmat(FOLDER / name / "spikes.mat", squeeze_me=True, struct_as_record=False)
    found = [
        (number, np.sort(np.atleast_1d(unit.time).astype(float)))
        for number, tetrode in enumerate(file["spikes"])
        for unit in np.atleast_1d(tetrode)
        if np.size(getattr(unit, "time", ()))
    ]
    tetrodes, units = zip(*found, strict=True)
    arrays = np.array(tetrodes, np.int64), frames["t"] / 30_000, frames["xy"][:, :2] * CM_PER_PIXEL
    for array in (*units, *arrays):
        array.flags.writeable = False
    return Maze(name, units, *arrays, *session)


def running_windows(maze, track, stretch):
    """The start of each 250 ms window with running at its middle, and the animal's bin there."""
    starts = np.arange(stretch[0], stretch[1] - WINDOW_S, WINDOW_S)
    animal = maze.follow(track, starts + WINDOW_S / 2)
    running = (animal.bin >= 0) & (animal.speed_cm_s > RUN_SPEED_CM_S)
    return starts[running], animal.bin[running]


def bayesian_decoding_error(maze, fit_stretch, test_stretch, track=None, bandwidth_cm=6.0):
    """The error in cm along the track, for each of the test stretch's `running_windows`.

    The decoder is the usual one: sorted units, Poisson counts, a flat prior, and the most likely
    bin. Place fields come from running in `fit_stretch`, smoothed along the track by a Gaussian.
    """
    track = track or maze.track(fit_stretch)
    tick_s = 0.01
    ticks = np.arange(*fit_stretch, tick_s)
    animal = maze.follow(track, ticks + tick_s / 2)
    running = (animal.bin >= 0) & (animal.speed_cm_s > RUN_SPEED_CM_S)
    bins = animal.bin[running]
    spikes = [np.bincount(bins, n, track.n_bins) for n in _counts(maze, ticks[running], tick_s)]
    smoothing = np.exp(-0.5 * (track.distances_cm / bandwidth_cm) ** 2)
    occupancy_s = np.bincount(bins, minlength=track.n_bins) @ smoothing * tick_s
    rates_hz = np.maximum(np.array(spikes) @ smoothing / np.maximum(occupancy_s, tick_s), 0.01)

    starts, truth = running_windows(maze, track, test_stretch)
    counts = _counts(maze, starts, WINDOW_S)
    log_likelihood = counts.T @ np.log(rates_hz) - WINDOW_S * rates_hz.sum(axis=0)
    return track.distances_cm[log_likelihood.argmax(axis=1), truth]


def _counts(maze, starts, length_s):
    """(units, windows) spike counts."""
    return np.array(
        [u.searchsorted(starts + length_s) - u.searchsorted(starts) for u in maze.units]
    )
