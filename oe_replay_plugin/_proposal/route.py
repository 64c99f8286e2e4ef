"""Where the animal went in a recording, read in bounded time and memory."""

import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

from oe_replay_plugin._config import Config, channel_index
from oe_replay_plugin._config.rig import PositionConfig
from oe_replay_plugin._model.survey import FARTHEST_CM
from oe_replay_plugin._model.track import Track
from oe_replay_plugin._progress import progress_bar
from oe_replay_plugin._recordings.base import Recording
from oe_replay_plugin._recordings.positions import load_position

from .sampling import FRAME_S

MOST_SECONDS = 1800
PATIENCE_S = 30.0  # on a slow disk, what has been read by then must do
_PIECE_S = 30.0
_MOST_SCOUTED, _GLANCES = 1000, 5
_FRAME_SAMPLES = 8
_LOST_VOLTS = 0.01
_SMOOTHING_S, _LONGEST_GAP_S = 0.1, 0.5
_SUBSTEPS = 4


class Route(NamedTuple):
    """(frames,) ascending times, and (frames, 1 or 2) positions in cm; NaN in a lost frame."""

    times_s: NDArray[np.float64]
    position: NDArray[np.float64]

    @property
    def seconds(self) -> float:
        """Without the stretches that were passed over."""
        steps_s = np.diff(self.times_s)
        return float(steps_s[steps_s <= _LONGEST_GAP_S].sum())

    def running_s(self, track: Track, config: Config) -> NDArray[np.float64]:
        """(bins,) the seconds of running nearest to each bin's centre."""
        known = (abs(self.position) < FARTHEST_CM).all(axis=1)
        if known.sum() < 2:
            return np.zeros(track.n_bins)
        steps_s = np.diff(self.times_s[known])
        path = np.pad(self.position[known], ((0, 0), (0, 2 - self.position.shape[1])))
        path = np.column_stack([ndimage.median_filter(axis, 5, mode="nearest") for axis in path.T])
        width = min(_SMOOTHING_S / np.median(steps_s), 100)
        smooth = ndimage.gaussian_filter1d(path, width, axis=0, mode="nearest")
        speed, unsmoothed = (np.hypot(*np.diff(p, axis=0).T) / steps_s for p in (smooth, path))
        broken = (steps_s > _LONGEST_GAP_S) | (unsmoothed > config.position.max_speed_cm_s)
        broken = ndimage.maximum_filter1d(broken, 2 * round(3 * width) + 1)
        runs = np.flatnonzero((speed > config.fit.run_speed_cm_s) & ~broken)
        seconds, centres = np.zeros(track.n_bins), spatial.KDTree(track.centres_cm)
        for share in np.arange(_SUBSTEPS) / _SUBSTEPS:  # a fast run skips bins between frames
            off_cm, bins = centres.query((1 - share) * path[runs] + share * path[runs + 1])
            on_track = off_cm <= config.track.off_track_cm
            seconds += np.bincount(bins, on_track * steps_s[runs], track.n_bins) / _SUBSTEPS
        return seconds


def read_route(recording: Recording, config: Config, progress: bool = False) -> Route | None:
    """From the config's position file or ADC channels; None if it has neither.

    Of ADC channels, the pieces in which the animal moves most are read.
    """
    if config.position_file.path is not None:
        times_s, position = load_position(config.position_file, recording)
        during = (times_s >= 0) & (times_s <= recording.duration_s)
        return Route(times_s[during], position[during])
    if config.position.source != "adc":
        return None
    names = recording.channel_names
    rows = [channel_index(name, names, "position.channels") for name in config.position.channels]
    deadline = time.monotonic() + PATIENCE_S
    starts_s = _liveliest_first(recording, config.position, rows, deadline - PATIENCE_S / 2)
    pieces = {}
    with progress_bar("Position", len(starts_s), progress) as bar:
        for start_s in starts_s:
            stop_s = min(start_s + _PIECE_S, recording.duration_s)
            times_s = np.arange(start_s, stop_s - FRAME_S / 2, FRAME_S)
            pieces[start_s] = _frames(recording, config.position, rows, times_s, deadline)
            bar.update()
    in_order = (pieces[start_s] for start_s in sorted(pieces))
    return Route(*map(np.concatenate, zip(*in_order, strict=True)))


def _liveliest_first(
    recording: Recording, config: PositionConfig, rows: list[int], deadline: float
) -> NDArray[np.float64]:
    """The starts of the pieces to read, judged by a few frames of each."""
    count = max(1, int(np.ceil(recording.duration_s / _PIECE_S)))
    starts_s = _PIECE_S * np.linspace(0, count - 1, min(count, _MOST_SCOUTED)).round()
    travel_cm = np.zeros(len(starts_s))
    for piece, start_s in enumerate(starts_s):
        times_s = start_s + _PIECE_S * np.arange(_GLANCES) / _GLANCES
        seen = _frames(recording, config, rows, times_s, deadline).position
        travel_cm[piece] = np.nansum(np.linalg.norm(np.diff(seen, axis=0), axis=1))
    return starts_s[np.argsort(-travel_cm, kind="stable")][: round(MOST_SECONDS / _PIECE_S)]


def _frames(
    recording: Recording,
    config: PositionConfig,
    rows: list[int],
    times_s: NDArray[np.float64],
    deadline: float,
) -> Route:
    """Those that can be read by the deadline."""
    firsts = np.round(times_s * recording.sample_rate).astype(np.int64)
    read = []
    for first in firsts[firsts + _FRAME_SAMPLES <= recording.sample_count].tolist():
        if time.monotonic() > deadline:
            break
        read.append(recording.read(first, first + _FRAME_SAMPLES)[rows, :_FRAME_SAMPLES])
    samples = np.array(read, np.float64).reshape(-1, len(rows), _FRAME_SAMPLES)
    volts = np.sort(samples, axis=2)[..., _FRAME_SAMPLES // 2]  # never halfway through a jump
    volts[(abs(volts - config.lost_volts) <= _LOST_VOLTS).all(axis=1)] = np.nan
    return Route(times_s[: len(volts)], (volts - config.zero_volts) * config.cm_per_volt)
