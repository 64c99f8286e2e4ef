"""A simulated stimulator, whose artefact shows whether a closed loop can trigger itself."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._recordings.base import HEADSTAGE_BIT_VOLTS

RAIL_UV = 32767 * HEADSTAGE_BIT_VOLTS
PHASE_MS = 1.5  # of each half of the biphasic step
STEP_UV = 20_000.0
RINGING_UV, RINGING_HZ, RINGING_DECAY_MS = 900.0, 185.0, 12.0
TAIL_UV, TAIL_DECAY_MS = 1500.0, 25.0
LENGTH_MS = 250.0


class Stimulator:
    """Adds an artefact to a stream after each rising edge that it is told of.

    Args:
        channels: the indices, from 0, of the headstage channels that pick the artefact up.
        latency_ms: from an edge to its artefact.
        seed: decides how strongly each channel picks it up.
    """

    def __init__(
        self, sample_rate: float, channels: Sequence[int], latency_ms: float = 1.0, seed: int = 0
    ) -> None:
        if not (0 < sample_rate <= 1e6 and 0 <= latency_ms < np.inf):
            raise ReplayError(
                "A stimulator needs a sample rate above 0 and up to 1 MHz, "
                "and a latency of 0 or more."
            )
        self._channels = np.array(channels, int)
        self._latency = round(latency_ms * sample_rate / 1000)
        gains = np.random.default_rng(seed).uniform(0.6, 1.2, (len(self._channels), 1))
        self._gains = gains.astype(np.float32)
        self._artefact = _artefact(sample_rate)
        self._onsets: list[int] = []
        self._next_sample = 0

    def trigger(self, sample: int) -> None:
        """Note a rising edge. One in samples that have already passed counts from the next."""
        self._onsets.append(max(int(sample), self._next_sample) + self._latency)

    def apply(self, data: NDArray[np.float32], first_sample: int | None = None) -> None:
        """Add the artefacts to `data` (channels, samples; µV) in place, and clip it at the rails.

        By default a buffer follows the one before, and the first starts at sample 0.
        """
        first = self._next_sample if first_sample is None else first_sample
        count, length = data.shape[1], len(self._artefact)
        self._next_sample = first + count
        self._onsets = [onset for onset in self._onsets if onset + length > first]
        total = np.zeros(count, np.float32)
        for onset in self._onsets:
            at = onset - first
            if at < count:
                total[max(at, 0) : at + length] += self._artefact[max(-at, 0) : count - at]
        data[self._channels] = (data[self._channels] + self._gains * total).clip(-RAIL_UV, RAIL_UV)


def _artefact(sample_rate: float) -> NDArray[np.float32]:
    """A biphasic step beyond the rails, then ringing in the ripple band on a slow tail."""
    since_ms = np.arange(round(LENGTH_MS * sample_rate / 1000)) * 1000 / sample_rate
    after_ms = since_ms - 2 * PHASE_MS
    ringing = np.sin(2 * np.pi * RINGING_HZ * after_ms / 1000) * np.exp(
        -after_ms / RINGING_DECAY_MS
    )
    recovery = RINGING_UV * ringing - TAIL_UV * np.exp(-after_ms / TAIL_DECAY_MS)
    step = np.where(since_ms < PHASE_MS, STEP_UV, -STEP_UV)
    return np.where(after_ms < 0, step, recovery).astype(np.float32)
