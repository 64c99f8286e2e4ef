"""What a bounded number of short pieces, from all over a recording, show of its channels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from oe_replay_plugin._config import Config
from oe_replay_plugin._frontend.filters import lfp_filter, spike_filter
from oe_replay_plugin._progress import progress_bar
from oe_replay_plugin._recordings.base import Recording

LEAST_SECONDS, MOST_SECONDS = 20, 120
SPIKE_SD, SHARED_SD = 5.0, 3.5
FRAME_S = 0.05
_BUDGET_SAMPLES = 300_000_000  # over all channels
_MOST_SPIKES_A_PIECE = 2000
_COMMON_CHANNELS = 8  # a peak on more than this many, and on most, is an artefact


@dataclass(frozen=True)
class Sample:
    """Pieces of up to one second. Channels are all those of the recording.

    Attributes:
        lfp: (channels, pieces, steps) as the node filters it; 0 on a channel that is not neural.
        spike_power: (channels, pieces, steps) the spike band's mean square.
        frames: (channels, pieces, frames) the raw mean of each `FRAME_S`.
        spike_rows, spike_uv: (spikes,) the channel and the signed peak of each. A spike is listed
            for every channel on which it passes `SPIKE_SD`.
        shared: (channels, channels) how many of a row's spikes show on each column.
    """

    seconds: float
    rate_hz: float
    lfp: NDArray[np.float32]
    spike_power: NDArray[np.float32]
    frames: NDArray[np.float32]
    spike_rows: NDArray[np.int64]
    spike_uv: NDArray[np.float32]
    shared: NDArray[np.float64]


def take_sample(
    recording: Recording,
    config: Config,
    rows: list[int],
    noise_uv: NDArray[np.float64] | None,
    progress: bool,
) -> Sample:
    """`rows` are the live neural channels. Without their (channels,) noise, spikes are left out."""
    rate, count = recording.sample_rate, recording.channel_count
    step = max(1, round(rate / config.lfp.rate_hz))
    length = min(round(rate), recording.sample_count) // step * step
    allowed = int(np.clip(_BUDGET_SAMPLES / (count * rate), LEAST_SECONDS, MOST_SECONDS))
    pieces = min(allowed, recording.sample_count // length)
    starts = np.linspace(0, recording.sample_count - length, pieces).astype(int)
    frame = min(round(FRAME_S * rate), length)
    lfp, power = np.zeros((2, count, pieces, length // step), np.float32)
    frames = np.zeros((count, pieces, length // frame), np.float32)
    shared, found, used = np.zeros((count, count)), [(np.zeros(0, int), np.zeros(0))], 0
    slow = lfp_filter(config.lfp.band_hz, rate)
    with progress_bar("Reading", pieces, progress) as bar:
        for start in starts:
            bar.update()
            data = recording.read(start, start + length)
            if not np.isfinite(data[rows]).all():
                continue
            frames[:, used] = data[:, : length // frame * frame].reshape(count, -1, frame).mean(2)
            data = data[rows] - data[rows, :1]
            lfp[rows, used] = [signal.sosfilt(slow, row)[step - 1 :: step] for row in data]
            if noise_uv is not None:
                fast = spike_filter(config.spikes.band_hz, rate).astype(np.float32)
                passed = signal.sosfilt(fast, data)
                power[rows, used] = np.square(passed).reshape(len(rows), -1, step).mean(2)
                passed /= noise_uv[rows, None].astype(np.float32)
                for index, row in enumerate(rows):
                    peaks, seen = _spikes(data[index], passed, index, round(0.001 * rate))
                    found.append((np.full(len(peaks), row), peaks * noise_uv[row]))
                    shared[row, rows] += seen
            used += 1
    return Sample(
        used * length / rate,
        rate / step,
        lfp[:, :used],
        power[:, :used],
        frames[:, :used],
        np.concatenate([part[0] for part in found]),
        np.concatenate([part[1] for part in found]),
        shared,
    )


def _spikes(
    raw: NDArray[np.float32], passed: NDArray[np.float32], row: int, apart: int
) -> tuple[NDArray, NDArray]:
    """One row's signed peaks, and how many of them each row shows. `passed` is in SDs of noise.

    A causal filter can make a spike's rebound its largest lobe, so the sign is that of `raw`.
    """
    at = signal.find_peaks(np.abs(passed[row]), SPIKE_SD, distance=apart)[0][:_MOST_SPIKES_A_PIECE]
    seen = passed[:, at] * np.sign(passed[row, at]) > SHARED_SD
    local = seen.sum(0) <= max(_COMMON_CHANNELS, len(passed) // 2)
    around = np.clip(at[local, None] + np.arange(-apart, apart + 1), 0, len(raw) - 1)
    shapes = raw[around]
    signs = np.where(shapes.max(1) + shapes.min(1) > 2 * np.median(shapes, 1), 1, -1)
    return signs * (signs[:, None] * passed[row, around]).max(1), seen[:, local].sum(1)
