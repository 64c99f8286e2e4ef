"""The messages of the GUI's Falcon Output: one FlatBuffer for each buffer of one stream."""

import struct
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from flatbuffers import number_types as types
from flatbuffers.table import Table
from numpy.typing import NDArray

from oe_replay_plugin._config.fields import MAX_CHANNELS

from .wire import MalformedError, Ttl

LINES = 16


class Slot(IntEnum):
    """The fields of the plugin's table, from its version 0.2.0 on."""

    SAMPLES, WORDS, STREAM, CHANNELS, LENGTH, FIRST_SAMPLE, SENT_S, NUMBER, RATE = range(9)


class Message(NamedTuple):
    """`data` is (channels, samples). `words` is (samples,), with line 1 in the lowest bit."""

    stream: str
    data: NDArray[np.float32]
    words: NDArray[np.uint16]
    first_sample: int
    sample_rate: int
    sent_s: float  # on a steady clock of the GUI's computer
    number: int

    @property
    def stop(self) -> int:
        return self.first_sample + len(self.words)


def parse(payload: Any) -> Message:
    """Its arrays are views of `payload`."""
    try:
        table = Table(payload, struct.unpack_from("<I", payload)[0])

        def number(slot: Slot, kind: Any) -> Any:
            return table.GetSlot(4 + 2 * slot, 0, kind)

        def vector(slot: Slot, kind: Any) -> NDArray[Any]:
            if not (offset := table.Offset(4 + 2 * slot)):
                raise ValueError(f"it has no {slot.name.lower()}")
            return table.GetVectorAsNumpy(kind, offset)

        shape = number(Slot.CHANNELS, types.Uint32Flags), number(Slot.LENGTH, types.Uint32Flags)
        message = Message(
            vector(Slot.STREAM, types.Uint8Flags)[:200].tobytes().decode(errors="replace"),
            vector(Slot.SAMPLES, types.Float32Flags).reshape(shape),
            vector(Slot.WORDS, types.Uint16Flags),
            number(Slot.FIRST_SAMPLE, types.Int64Flags),
            number(Slot.RATE, types.Uint32Flags),
            number(Slot.SENT_S, types.Float64Flags),
            number(Slot.NUMBER, types.Int64Flags),
        )
        if not 0 < shape[0] <= MAX_CHANNELS:
            raise ValueError(
                f"it has {shape[0]} channels, and 1 to {MAX_CHANNELS} must be selected"
            )
        plausible = abs(message.sent_s) < 1e12 and abs(message.first_sample) < 2**52
        if not (0 < shape[1] == len(message.words) and message.sample_rate and plausible):
            raise ValueError("the sample count, number, rate or timestamp is impossible")
        return message
    except (ValueError, TypeError, LookupError, OverflowError, struct.error) as error:
        raise MalformedError(f"{type(error).__name__}: {str(error)[:100]}") from None


class Lines:
    """The edges in one stream's words. A line that is high when we join has not risen."""

    def __init__(self) -> None:
        self._level: int | None = None
        self._before: NDArray[np.uint16] = np.zeros(0, np.uint16)

    def edges(self, message: Message, after_loss: bool = False) -> list[Ttl]:
        """Take the next message.

        The plugin does not write the word just before an edge, which is left as it was in the
        last buffer, or 0. Such a word is passed over, or it could arm or disarm the rules.
        """
        words, before, self._before = message.words, self._before, message.words
        level = self._level
        if level is None:
            level = int(words[-1]) if message.first_sample else 0
            words = words[-1:] if message.first_sample else words
        found = []
        for at in [0, *(np.flatnonzero(words[1:] != words[:-1]) + 1).tolist()]:
            word = int(words[at])
            brief = at + 1 < len(words) and words[at + 1] != word
            if brief and (after_loss or word in (0, *before[at : at + 1])):
                continue
            changed = (bit for bit in range(LINES) if (word ^ level) >> bit & 1)
            found += [Ttl(bit + 1, bool(word >> bit & 1)) for bit in changed]
            level = word
        self._level = level
        return found
