"""TTL edges, at most one for each line in a buffer.

The GUI stamps an edge at its buffer's first sample, so a rise and a fall in one buffer would make a
pulse of no length. A pulse therefore lasts at least its set length, rounded up to whole buffers.
"""

import numpy as np

from oe_replay_plugin._config import Config
from oe_replay_plugin._log.journal import Journal, Kind, record
from oe_replay_plugin._native.bundle import Bundle, Doubles1, Ints1, constant, zeros
from oe_replay_plugin._native.compiling import inner

from .events import ROUNDING_S

LEVEL_SHIFT = 16
_REPLAY_PULSE_S = 0.001


class Lines(Bundle):
    """Line 0 is the replay line; the rules' lines follow."""

    faulted: bool  # at any step since the last buffer
    halted: bool  # likewise: something was unsafe, so the rules' lines are to fall
    numbers: Ints1  # from 1
    length_s: Doubles1
    requested: Ints1  # pulses that fell due since the last buffer
    stimulus_s: Doubles1  # for how long the stimulator stays on after a rise
    renewed: Ints1  # 1 if a pulse has fallen due since the last unsafe step
    high: Ints1
    lower_s: Doubles1


def make_lines(config: Config) -> Lines:
    count = 1 + len(config.rules)
    return Lines(
        numbers=constant([config.output.replay_line, *(r.line for r in config.rules)], np.int64),
        length_s=constant([_REPLAY_PULSE_S, *(rule.pulse_ms / 1000 for rule in config.rules)]),
        stimulus_s=constant([0.0, *(rule.stimulus_ms / 1000 for rule in config.rules)]),
        requested=zeros(count, np.int64),
        renewed=zeros(count, np.int64),
        high=zeros(count, np.int64),
        lower_s=zeros(count),
    )


@inner
def settle_lines(
    lines: Lines, start_s: float, in_event: bool, fault: bool, journal: Journal
) -> int:
    """At a buffer's end: bit i if line i changes, and bit `LEVEL_SHIFT + i` if it rises."""
    changes, fault, halted = 0, fault or lines.faulted, lines.halted
    lines.faulted = lines.halted = False
    for line in range(len(lines.numbers)):
        number, stop = float(lines.numbers[line]), fault or (halted and line > 0)
        void, lines.renewed[line] = fault or (stop and not lines.renewed[line]), 0
        while lines.requested[line] > (0 if void else 1):
            lines.requested[line] -= 1
            record(journal, Kind.UNSENT, (start_s, number))
        held = line == 0 and in_event and not lines.requested[line]
        if lines.high[line]:
            if stop or (start_s >= lines.lower_s[line] - ROUNDING_S and not held):
                lines.high[line] = 0
                changes |= 1 << line
        elif lines.requested[line]:
            lines.high[line], lines.requested[line] = 1, 0
            lines.lower_s[line] = start_s + lines.length_s[line]
            changes |= 1 << line | 1 << (LEVEL_SHIFT + line)
        if changes >> line & 1:
            record(journal, Kind.EDGE, (start_s, number, float(lines.high[line])))
    return changes
