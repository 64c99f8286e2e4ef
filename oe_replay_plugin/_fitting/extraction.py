"""From a raw recording to features, through the same front end that will run on the animal."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from oe_replay_plugin._config import Config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._features import Features
from oe_replay_plugin._frontend.filters import spike_filter
from oe_replay_plugin._frontend.probe.layout import offset_terms
from oe_replay_plugin._frontend.probe.reference import FEWEST_SITES
from oe_replay_plugin._frontend.wiring import AVERAGE, NONE, Wiring, wire
from oe_replay_plugin._model.replay_model import Stream
from oe_replay_plugin._pipeline import Pipeline
from oe_replay_plugin._playback.playing import play, sample_range
from oe_replay_plugin._recordings.base import Recording

from .blocks import Block, Gatherer, tidy_position
from .spikes.geometry import check_geometry

_EXCERPTS, _EXCERPT_S = 20, 0.25
_FLAT_STEPS = 0.5  # a channel that hardly ever varies by more int16 steps than this is dead
_MAD_TO_SD = 1 / 0.6745
_LIMIT_SD = 5.0


def excerpts(
    recording: Recording, start_s: float | None = None, stop_s: float | None = None
) -> NDArray[np.float32]:
    """(excerpts, channels, samples) short stretches from all over a recording, without gaps."""
    start, stop = sample_range(recording, start_s, stop_s)
    length = min(round(_EXCERPT_S * recording.sample_rate), stop - start)
    starts = np.linspace(start, stop - length, _EXCERPTS).astype(int)
    seen, count = np.empty((_EXCERPTS, recording.channel_count, length), np.float32), 0
    for first in starts:
        read = recording.read(first, first + length)
        seen[count] = np.nan_to_num(read, posinf=0, neginf=0)
        count += bool(np.isfinite(read).all(1).any())
    return seen[:count]


def flat_rows(recording: Recording, seen: NDArray[np.float32]) -> NDArray[np.int64]:
    """The channels that are dead or railed in most of these `excerpts`."""
    sizes = np.median([one.std(1) for one in seen], 0)
    return np.flatnonzero(sizes < _FLAT_STEPS * recording.bit_volts)


def spike_noise_uv(
    seen: NDArray[np.float32], band_hz: tuple[float, float], sample_rate: float
) -> NDArray[np.float64]:
    """(channels,) the spike band's standard deviation, from its median size, which spikes spare."""
    passed = signal.sosfilt(spike_filter(band_hz, sample_rate), seen - seen[..., :1])
    return _MAD_TO_SD * np.median(abs(passed), (0, 2))


def referenced_band(
    raw: NDArray[np.float32], offsets: Sequence[float], config: Config, sample_rate: float
) -> NDArray[np.float32]:
    """A probe's (sites, samples) in the spike band, referenced much as the front end does it."""
    sections = spike_filter(config.spikes.band_hz, sample_rate).astype(np.float32)
    passed = signal.sosfilt(sections, raw - raw[:, :1])
    if config.probe.common_reference and len(raw) >= FEWEST_SITES:
        passed -= passed.mean(0)
        limit_uv = _LIMIT_SD * _MAD_TO_SD * np.median(abs(passed[:, ::16]))
        limited, terms = passed.clip(-limit_uv, limit_uv), offset_terms(offsets).astype(np.float32)
        passed -= limited.mean(0) + terms.T @ (terms @ limited)
    return passed


def _site_noise_uv(
    seen: NDArray[np.float32], wiring: Wiring, config: Config
) -> NDArray[np.float64]:
    """One excerpt at a time, which bounds the memory."""
    assert wiring._probe
    rows, offsets, rate = wiring.spike_rows, wiring._probe.offsets, wiring.sample_rate
    sizes = [np.median(abs(referenced_band(one[rows], offsets, config, rate)), 1) for one in seen]
    return _MAD_TO_SD * np.median(sizes, 0)


def describe_stream(
    recording: Recording, config: Config, start_s: float | None, stop_s: float | None
) -> Stream:
    """The recording's layout, with its dead channels and its spike thresholds."""
    names, rate = recording.channel_names, recording.sample_rate
    wiring = wire(config, rate, names)
    if not (wiring.lfp or wiring.electrodes):
        raise ReplayError(
            "A recording needs a config that lists channels.electrodes or channels.lfp. "
            "`oe-replay init` proposes one; pass it with --config."
        )
    if config.probe.sites and config.probe.verify:
        check_geometry(recording, config.probe)
    seen = excerpts(recording, start_s, stop_s)
    if not len(seen):
        raise ReplayError(f"{recording.path} has only gaps between these times. Choose others.")
    flat = set(flat_rows(recording, seen).tolist()) & {*wiring.spike_rows, *wiring.lfp}
    wiring = wire(config, rate, names, flat)
    thresholds_uv = np.full(len(names), config.spikes.threshold_uv)
    if config.spikes.threshold_sd and wiring._probe:
        noise_uv = _site_noise_uv(seen, wiring, config)
        thresholds_uv[wiring.spike_rows] = np.maximum(config.spikes.threshold_sd * noise_uv, 1.0)
    elif config.spikes.threshold_sd and wiring.spike_rows:
        rows = wiring.spike_rows
        if wiring.reference != NONE:
            reference = rows if wiring.reference == AVERAGE else [wiring.reference]
            seen = seen - seen[:, reference].mean(1, keepdims=True)
        noise_uv = spike_noise_uv(seen[:, rows], config.spikes.band_hz, rate)
        thresholds_uv[rows] = np.maximum(config.spikes.threshold_sd * noise_uv, 1.0)
    return Stream(
        rate, tuple(names), np.array(recording.bit_volts, float), thresholds_uv, wiring.dead
    )


def extract_features(
    recording: Recording,
    config: Config,
    stream: Stream,
    start_s: float | None = None,
    stop_s: float | None = None,
    log: Path | None = None,
    progress: bool = False,
) -> Features:
    """LFP is NaN where data were bad. Electrodes are numbered from 0 in the config's order."""
    (block,) = extract_blocks(recording, config, stream, start_s, stop_s, log, progress, math.inf)
    return tidy_position(block.features)


def extract_blocks(
    recording: Recording,
    config: Config,
    stream: Stream,
    start_s: float | None,
    stop_s: float | None,
    log: Path | None,
    progress: bool,
    seconds: float,
) -> Iterator[Block]:
    """As `extract_features`, about so many seconds at a time."""
    pipeline = Pipeline(None, config, stream.sample_rate, stream.channel_names, stream=stream)
    gathered, empty = Gatherer(pipeline.wiring.step_rate_hz), True
    for part in play(pipeline, recording, start_s, stop_s, log, "Reading" if progress else ""):
        gathered.add(vars(part), part.spikes)
        empty &= not gathered.steps
        if gathered.seconds >= seconds:
            yield gathered.take()
    if empty:
        raise ReplayError(f"{recording.path} has too few samples between these times to fit on.")
    if gathered.steps:
        yield gathered.take()
