"""The two bands of a Neuropixels 1.0. Its AP band is high-passed at 300 Hz, and has no ripples."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Literal

from oe_replay_plugin._errors import ReplayError

from .base import Recording

Band = Literal["ap", "lfp"] | None

AP_NOTE = (
    "This is the AP band of a Neuropixels 1.0, which has no ripples, so it gives no LFP. For "
    'both bands, give the whole recording and select the probe, such as "ProbeA" or "imec0".'
)
_CHANNEL = re.compile(r"(?:.*/)?(AP|LFP)(?:[0-9]+|_SYNC)")
_STREAM = re.compile(r"(.*)-(AP|LFP)")


def channel_band(name: str) -> Band:
    """The GUI calls the channels of the two bands AP0 and LFP0, and wideband ones CH0."""
    match = _CHANNEL.fullmatch(name)
    return match and ("ap" if match[1] == "AP" else "lfp")


def stream_band(name: str) -> Band:
    """The GUI calls the streams of the two bands, say, ProbeA-AP and ProbeA-LFP."""
    match = _STREAM.fullmatch(name)
    return match and ("ap" if match[2] == "AP" else "lfp")


def probe_of(stream: str) -> str:
    """The name that the two bands of a probe share; empty for any other stream."""
    match = _STREAM.fullmatch(stream)
    return match[1] if match else ""


def band_of(stream: Recording) -> Band:
    """That of a single stream, or None if it is wideband or an ADC."""
    bands = set(map(channel_band, stream.channel_names))
    return stream_band(stream.stream_name) or (bands.pop() if len(bands) == 1 else None)


def band_rows(recording: Recording, band: Band) -> list[int]:
    """The rows, from 0, that are in one band. Those of "ap" must not be taken for LFP."""
    bands = [
        stream_band(stream.stream_name) or channel_band(name)
        for stream in recording.streams
        for name in stream.channel_names
    ]
    return [row for row, own in enumerate(bands) if own == band]


def has_both_bands(names: Sequence[str]) -> bool:
    """Whether these are the channels of a Neuropixels 1.0 whose two streams were joined."""
    return {"ap", "lfp"} <= set(map(channel_band, names))


def refuse_lfp_from_ap(
    lfp_rows: Iterable[int], ap_rows: Collection[int], names: Sequence[str], mend: str
) -> None:
    """`mend` is a sentence on how to get at the LFP band."""
    for row in lfp_rows:
        if row in ap_rows:
            called = f"channel {row + 1}" + (f" ({names[row]})" if names[row] else "")
            raise ReplayError(
                f"The LFP would come from {called}, in the AP band of a Neuropixels 1.0, which "
                f"has no ripples. {mend} If the probe's AP filter was off, set "
                "recording.ap_is_wideband = true."
            )
