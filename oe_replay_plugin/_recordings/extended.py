"""A recording with the channels that playing it through the node needs."""

from itertools import count

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._config.fields import MAX_CHANNELS
from oe_replay_plugin._errors import ReplayError

from .base import ADC_BIT_VOLTS, Recording, TtlEdges

_FULL_SCALE_V = 4.0  # of the ADC's 5, so that no position comes near the rail
_RAIL_V = -32768 * ADC_BIT_VOLTS


class ExtendedRecording(Recording):
    """`source`, then position on ADC channels, then two spare channels for the node's output.

    Each sample holds the last frame at or before it. In a lost frame and before the first one, the
    position channels rest at the negative rail, which the node takes for "lost".

    Attributes:
        position_channels: the names of x, or of x and y; none without position.
        spare_channels: the names of those for P(replay) and the decoded position.
        cm_per_volt: the scale of the position channels; 0 V is 0 cm.
    """

    def __init__(
        self,
        source: Recording,
        position: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None,
    ) -> None:
        """`position` is times (frames,), ascending, and position (frames, 1 or 2) in cm."""
        times_s, position_cm = position or (np.zeros(0), np.zeros((0, 0)))
        good = np.isfinite(position_cm).all(axis=1)
        reach_cm = np.abs(position_cm[good]).max(initial=0)
        scales = (digit * 10.0**power for power in count(2) for digit in (1, 2, 5))
        self.cm_per_volt = next(scale for scale in scales if reach_cm <= _FULL_SCALE_V * scale)
        self._frame_samples = np.ceil(times_s * source.sample_rate - 1e-6)
        volts = np.where(np.expand_dims(good, 1), position_cm / self.cm_per_volt, _RAIL_V)
        self._volts = np.insert(volts, 0, _RAIL_V, axis=0).astype(np.float32)
        self.position_channels = _unused(("ADC_X", "ADC_Y")[: position_cm.shape[1]], source)
        self.spare_channels = _unused(("ADC_REPLAY", "ADC_DECODED"), source)
        added = self.position_channels + self.spare_channels
        self._source, self.path, self.notes = source, source.path, source.notes
        self.sample_rate, self.sample_count = source.sample_rate, source.sample_count
        self.channel_names = source.channel_names + added
        self.units = source.units + ("V",) * len(added)
        self.bit_volts = np.append(source.bit_volts, [ADC_BIT_VOLTS] * len(added))
        if self.channel_count > MAX_CHANNELS:
            raise ReplayError(
                f"With {len(added)} channels added, {source.path} would have "
                f"{self.channel_count}, and the limit is {MAX_CHANNELS}."
            )

    def read(self, start: int, stop: int) -> NDArray[np.float32]:
        start, stop = self._clip(start, stop)
        frames = np.searchsorted(self._frame_samples, np.arange(start, stop), "right")
        spare = np.zeros((len(self.spare_channels), stop - start), np.float32)
        return np.concatenate([self._source.read(start, stop), self._volts[frames].T, spare])

    def ttl_edges(self) -> TtlEdges:
        return self._source.ttl_edges()


def _unused(names: tuple[str, ...], source: Recording) -> tuple[str, ...]:
    """The names, with a number if the source has any of them already."""
    taken = {name.casefold() for name in source.channel_names}
    attempts = (tuple(f"{name}{n if n > 1 else ''}" for name in names) for n in count(1))
    return next(found for found in attempts if taken.isdisjoint(map(str.casefold, found)))
