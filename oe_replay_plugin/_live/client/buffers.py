"""From one message a channel to whole buffers, with what was lost and how late they are."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .wire import Content, Samples, Spike, Ttl

_MAX_WAITING_INPUTS = 10_000
_CLOCK_DRIFT = 0.001  # twice the rate at which a time service may slew a clock


class Part(NamedTuple):
    """One Falcon Output's stream. It is `exact` if it is on the main stream's clock."""

    stream: str
    channels: int
    rate_hz: int
    exact: bool


@dataclass(frozen=True)
class Layout:
    """What the plugin sends: the channels' numbers in its stream, their names, and the rate."""

    channels: tuple[int, ...]
    names: tuple[str, ...]
    sample_rate: float
    parts: tuple[Part, ...] = ()


@dataclass(frozen=True)
class Buffer:
    """One of the GUI's buffers.

    Attributes:
        data: (channels, samples), with NaN for a channel whose message was lost.
        first_sample: on the GUI's clock.
        gap: the samples that are missing between the buffer before and this one.
        restarted: it is the first that we have of an acquisition.
        inputs_lost: one of the lost messages may have been a TTL.
    """

    layout: Layout
    data: NDArray[np.float32]
    first_sample: int
    sent_s: float
    inputs: list[Ttl | Spike]
    gap: int
    restarted: bool
    inputs_lost: bool


@dataclass
class _Partial:
    parts: list[Samples] = field(default_factory=list)
    inputs: list[Ttl | Spike] = field(default_factory=list)
    intact: bool = False  # no message of it has been missed so far


class Assembler:
    """Gives out each buffer with its last channel.

    Nothing says which channel is the last, so the first whole buffer teaches that, and has to wait
    for the message after it.

    Attributes:
        number: of the last message.
        lost: how many numbers were skipped.
    """

    def __init__(self) -> None:
        self.lost = 0
        self._layout: Layout | None = None
        self._rows: dict[int, int] = {}
        self.number: int | None = None
        self._partial = _Partial()
        self._next_sample: int | None = None
        self._unexplained = 0  # lost messages that are not known to have been samples

    def add(self, number: int, content: Content) -> Iterator[Buffer]:
        """Take the next message, and yield the buffers that it ends."""
        # The plugin counts from 1 in each acquisition, in 32 bits that may wrap round.
        skipped = (number - (self.number or 0) - 1 + 2**31) % 2**32 - 2**31
        if self.number is None or skipped < 0:
            self._layout, self._next_sample, self._unexplained = None, None, 0
            first = number == 1 or (isinstance(content, Samples) and content.channel == 0)
            self._partial = _Partial(intact=first or not isinstance(content, Samples))
        elif skipped:
            self.lost += skipped
            self._unexplained += skipped
            self._partial.intact = False
        self.number = number

        if self._partial.parts and not _follows(content, self._partial.parts[-1]):
            yield from self._finish()
            self._partial.intact = not skipped
        if isinstance(content, Samples):
            self._partial.parts.append(content)
            if self._layout and not self._belongs(content, self._layout):
                self._layout, self._partial.intact = None, False
            if self._layout and content.channel == self._layout.channels[-1]:
                yield from self._finish()
                self._partial.intact = True
        elif content and len(self._partial.inputs) < _MAX_WAITING_INPUTS:
            self._partial.inputs.append(content)
        elif content:
            self._unexplained += 1

    def _belongs(self, part: Samples, layout: Layout) -> bool:
        row = self._rows.get(part.channel)
        same_rate = part.sample_rate == layout.sample_rate
        return row is not None and part.name == layout.names[row] and same_rate

    def _finish(self) -> Iterator[Buffer]:
        done, first = self._partial, self._partial.parts[0]
        if done.intact and (not self._layout or len(done.parts) < len(self._rows)):
            channels, names = zip(*((p.channel, p.name) for p in done.parts), strict=True)
            self._layout = Layout(channels, names, first.sample_rate)
            self._rows = {channel: row for row, channel in enumerate(channels)}
        if self._layout is None:
            self._partial = _Partial(inputs=done.inputs)
            return
        self._partial = _Partial()
        data = np.full((len(self._rows), len(first.values)), np.nan, np.float32)
        for part in done.parts:
            data[self._rows[part.channel]] = part.values

        # Sample numbers go back when the File Reader loops, and then no time is missing. But if
        # messages were lost too, nothing tells how much.
        gap = 0 if self._next_sample is None else first.first_sample - self._next_sample
        self._unexplained = max(self._unexplained - (len(data) - len(done.parts)), 0)
        restarted = self._next_sample is None or (gap < 0 and self._unexplained >= len(data))
        self._next_sample, gap = first.first_sample + data.shape[1], max(gap, 0)
        inputs_lost = False
        if done.parts[-1].channel == self._layout.channels[-1]:
            inputs_lost = self._unexplained not in (0, round(gap / data.shape[1]) * len(data))
            self._unexplained = 0
        else:  # the messages that were lost with its end may include whole buffers
            self._unexplained = max(self._unexplained - round(gap / data.shape[1]) * len(data), 0)
        place = first.first_sample, first.sent_s
        yield Buffer(self._layout, data, *place, done.inputs, gap, restarted, inputs_lost)


def _follows(content: Content, last: Samples) -> bool:
    """Whether a message is a later channel of the same buffer. Events come before a buffer."""
    return (
        isinstance(content, Samples)
        and content.channel > last.channel
        and (content.first_sample, len(content.values)) == (last.first_sample, len(last.values))
    )


class Lag:
    """How much longer a buffer took to reach us than the quickest did.

    The two computers' clocks need not agree, since only changes in their difference count.
    """

    def __init__(self) -> None:
        self._offset_s = math.inf
        self._sent_s = -math.inf
        self._now_s = math.inf

    def measure(self, sent_s: float, now_s: float, waited: bool) -> float:
        """`waited` says that there was no backlog; only then is a slow change put down to drift."""
        if sent_s < self._sent_s:  # the sender's clock was set back
            self._offset_s += self._sent_s - sent_s + (now_s - self._now_s if waited else 0.0)
        elif waited:
            self._offset_s += _CLOCK_DRIFT * max(now_s - self._now_s, 0.0)
        self._sent_s, self._now_s = sent_s, now_s
        self._offset_s = min(self._offset_s, now_s - sent_s)
        return now_s - sent_s - self._offset_s
