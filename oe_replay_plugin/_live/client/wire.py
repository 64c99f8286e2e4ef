"""The messages of the GUI's ZMQ Interface: an envelope, a JSON header and a payload."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._config.fields import MAX_CHANNELS

DATA, EVENT = b"DATA\0", b"EVENT\0"
TTL_TYPE = 3  # the GUI's EventChannel::TTL


class Samples(NamedTuple):
    """One channel's part of a buffer. `name` is empty if the plugin is too old to send it."""

    channel: int
    name: str
    first_sample: int
    sample_rate: float
    sent_s: float  # on the sender's wall clock
    values: NDArray[np.float32]


class Ttl(NamedTuple):
    line: int  # from 1
    rising: bool


class _SentTtl(Ttl):
    """One from the wire, which also has its processor's ID and its sample number."""

    source: int
    sample: int


class Spike(NamedTuple):
    electrode: str
    sample: int
    waveform: NDArray[np.float32]  # (channels, samples)


Content = Samples | Ttl | Spike | None


class MalformedError(ValueError):
    """A message that the plugin cannot have sent."""


def parse(frames: Sequence[bytes]) -> tuple[int, Content]:
    """A message's number, and its content, which is None for a kind that we have no use for."""
    try:
        header = json.loads(frames[1].decode(errors="replace"))
        number, kind = _whole(header["message_num"], -(2**31), 2**31), header["type"]
        if frames[0] != (DATA if kind == "data" else EVENT):
            raise ValueError(f"the envelope is {frames[0][:20]!r}")
        if kind == "data":
            return number, _samples(header, frames[2])
        if kind == "spike":
            return number, _spike(header["spike"], frames[2])
        if kind == "event" and header["content"]["type"] == TTL_TYPE:
            edge = _SentTtl(frames[2][0] + 1, frames[2][1] == 1)
            edge.source = _whole(header["content"].get("source_node", 0))
            edge.sample = _whole(header["content"].get("sample_num", 0))
            return number, edge
        return number, None
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
        raise MalformedError(f"{type(error).__name__}: {str(error)[:100]}") from None


def _samples(header: dict[str, Any], payload: bytes) -> Samples:
    content, values = header["content"], np.frombuffer(payload, "<f4")
    rate, sent_ms = float(content["sample_rate"]), float(header["timestamp"])
    if not (0 < len(values) == content["num_samples"] and 0 < rate < 1e9 and abs(sent_ms) < 1e15):
        raise ValueError("the sample count, rate or timestamp is impossible")
    return Samples(
        _whole(content["channel_num"], 0, 64 * MAX_CHANNELS),
        str(content.get("channel_name", "")),
        _whole(content["sample_num"]),
        rate,
        sent_ms / 1000,
        values,
    )


def _spike(content: dict[str, Any], payload: bytes) -> Spike:
    shape = _whole(content["num_channels"], 1), _whole(content["num_samples"], 1)
    waveform = np.frombuffer(payload, "<f4").reshape(shape).astype(np.float32)
    return Spike(str(content["electrode"]), _whole(content["sample_num"]), waveform)


def _whole(value: Any, least: int = -(2**52), limit: int = 2**52) -> int:
    if type(value) is not int or not least <= value < limit:
        raise ValueError(f"{value!r} is not a whole number in its range")
    return value
