"""Which channels are neural, and which of those are dead."""

import re

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._config import Config
from oe_replay_plugin._fitting.extraction import flat_rows, spike_noise_uv
from oe_replay_plugin._frontend.wiring import Wiring
from oe_replay_plugin._recordings.base import Recording

_NOT_NEURAL = re.compile(r"(?i)(?<![a-z])(adc|aux|accel|analog|emg|sync|ttl|out|spare)(?![a-z])")
_SILENT, _LOUD = 0.1, 8.0  # of the median channel


def taken_rows(given: Wiring) -> set[int]:
    """The rows to which the user's config gives another job."""
    outputs = (given.probability_output, given.position_output)
    return {*given.position, *outputs, given.emg, given.noise, given.reference, given.lfp_reference}


def neural_rows(recording: Recording, given: Wiring) -> list[int]:
    """A reference wire keeps its place in its electrode."""
    taken = taken_rows(given) - {given.reference, given.lfp_reference}
    labels = enumerate(zip(recording.channel_names, recording.units, strict=True))
    found = {row for row, (name, unit) in labels if unit == "uV" and not _NOT_NEURAL.search(name)}
    return sorted((found - taken) | {*given.spike_rows, *given.lfp})


def band_noise_uv(seen: NDArray[np.float32], config: Config, rate: float) -> NDArray[np.float64]:
    """One channel at a time, which bounds the memory."""
    channels = np.split(seen, seen.shape[1], axis=1)
    noise_uv = np.concatenate(
        [spike_noise_uv(one, config.spikes.band_hz, rate) for one in channels]
    )
    return np.maximum(noise_uv, 1e-3)


def dead_rows(
    recording: Recording, seen: NDArray[np.float32], rows: list[int], noise_uv: NDArray | None
) -> dict[int, str]:
    """What is wrong with each, by row."""
    flat = set(flat_rows(recording, seen).tolist())
    dead = {row: "is flat or railed" for row in rows if row in flat}
    if len(varying := [row for row in rows if row not in flat]) < 3:
        return dead
    size_uv = np.median(seen.std(2), 0)
    usual_uv = np.median(size_uv[varying])
    for row in varying:
        if size_uv[row] < _SILENT * usual_uv:
            dead[row] = f"has only {size_uv[row]:.1f} µV RMS, where {usual_uv:.0f} is usual"
        elif noise_uv is not None and noise_uv[row] > _LOUD * np.median(noise_uv[varying]):
            dead[row] = f"has {noise_uv[row]:.0f} µV of noise in the spike band, like a broken wire"
    return dict(sorted(dead.items()))
