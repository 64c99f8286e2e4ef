"""Sources that deliver their samples in bursts, and what that does to the delay.

The periods are worked out from the plugins' source, at 30 kHz.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from oe_replay_plugin._recordings.bands import channel_band

_PROBE_CHANNELS = 384


class Source(NamedTuple):
    name: str
    burst_ms: float


SOURCES = {
    "neuropixels1": Source("A Neuropixels 1.0", 25.6),
    "neuropixels2": Source("A Neuropixels 2.0", 23.0),
    "opal-kelly": Source("The Opal Kelly board", 10.0),
    "oni": Source("The ONI board", 4.0),
}


def likely_source(channel_names: Sequence[str]) -> Source | None:
    """The channels tell a Neuropixels, but not which board."""
    if any(map(channel_band, channel_names)):
        return SOURCES["neuropixels1"]
    if len(channel_names) >= _PROBE_CHANNELS and channel_names[0] == "CH0":
        return SOURCES["neuropixels2"]
    return None


def fullest_buffer_ms(source: Source, buffer_ms: float) -> float:
    """A buffer holds whole bursts: none, or more than its own length."""
    return math.ceil(buffer_ms / source.burst_ms - 1e-9) * source.burst_ms


def waits_ms(source: Source, buffer_ms: float) -> tuple[float, float]:
    """The mean and the longest wait of a sample: for its burst, and then for the next buffer."""
    return (source.burst_ms + buffer_ms) / 2, source.burst_ms + buffer_ms


def delay_text(source: Source, buffer_ms: float, outside: bool) -> str:
    """`outside` is for `oe-replay run`, whose TTLs are taken with the next buffer."""
    mean_ms, most_ms = waits_ms(source, buffer_ms)
    text = (
        f"{source.name} delivers in bursts up to {source.burst_ms:g} ms apart. With buffers of "
        f"{buffer_ms:g} ms, a sample waits up to {most_ms:.0f} ms for the node, and "
        f"{mean_ms:.0f} ms on average. No buffer size brings that average below "
        f"{source.burst_ms / 2:.0f} ms, and a pulse ends only with a later burst."
    )
    return text + f" `oe-replay run` adds at least a buffer, {buffer_ms:g} ms." * outside
