"""A detector's trigger times against reference events."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..scoring import apply_lockout, score

EARLY_S = 0.01  # a trigger this long before an event's start still counts
APART_S = 0.15  # closer triggers are one


@dataclass(frozen=True)
class Match:
    """Attributes:
    events, found: the reference events, and those with a trigger between start and end.
    false: the triggers in none of them.
    delays_ms: (found,) from each one's start to its first trigger.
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
        return float(np.median(self.delays_ms)) if self.found else np.nan


def match(triggers_s: NDArray[np.float64], events_s: NDArray[np.float64], seconds: float) -> Match:
    """Of (triggers,) times and (events, 2) starts and ends, in so many seconds of data."""
    kept_s = triggers_s[apply_lockout(triggers_s, APART_S)]
    found = score(np.column_stack([kept_s, kept_s]), events_s - np.array([EARLY_S, 0]), seconds)
    delays_ms = 1000 * (found.delays_s - EARLY_S)
    return Match(found.total, found.hits, found.false_count, seconds / 60, delays_ms)
