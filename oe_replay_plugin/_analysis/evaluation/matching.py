"""A detector's trigger times against reference events."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._analysis.scoring import apply_lockout, score

EARLY_S = 0.01  # a trigger this long before an event's start still counts
APART_S = 0.15  # closer triggers are one


@dataclass(frozen=True)
class Match:
    """Attributes:
    events, found: the reference events, and those with a trigger between start and end.
    false: the triggers in none of them.
    delays_ms: (events,) from each one's start to its first trigger, or NaN.
    """

    events: int
    found: int
    false: int
    minutes: float
    delays_ms: NDArray[np.float64]

    @property
    def recall(self) -> float:
        return self.found / self.events if self.events else np.nan

    @property
    def f1(self) -> float:
        return 2 * self.found / max(self.found + self.false + self.events, 1)

    @property
    def false_per_minute(self) -> float:
        return self.false / self.minutes

    @property
    def delay_ms(self) -> float:
        """The median."""
        return float(np.nanmedian(self.delays_ms)) if self.found else np.nan


def match(
    triggers_s: NDArray[np.float64],
    events_s: NDArray[np.float64],
    seconds: float,
    excused_s: NDArray[np.float64] | None = None,
) -> Match:
    """Of (triggers,) times and (events, 2) starts and ends, in so many seconds of data.

    A trigger in one of the `excused_s`, which are events too faint to demand, is not false.
    """
    kept_s, early_s = triggers_s[apply_lockout(triggers_s, APART_S)], np.array([EARLY_S, 0])
    instants_s = np.column_stack([kept_s, kept_s])
    found = allowed = score(instants_s, events_s - early_s, seconds)
    if excused_s is not None:
        allowed = score(instants_s, np.vstack([events_s, excused_s]) - early_s, seconds)
    delays_ms = np.full(len(events_s), np.nan)
    delays_ms[found.found] = 1000 * (found.delays_s - EARLY_S)
    return Match(found.total, found.hits, allowed.false_count, seconds / 60, delays_ms)
