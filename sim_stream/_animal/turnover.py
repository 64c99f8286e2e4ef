"""When place cells fade out, and new ones fade in."""

import math

import numpy as np
from numpy.typing import NDArray

from .settings import MAX_SECONDS, AnimalSettings, Draw

_FADE_S = 120.0


class Turnover:
    """New cells replace the first ones in a random order, at even intervals, and then each other.

    The plan covers the longest recording, so that a shorter one is its beginning.

    Attributes:
        replaced: (new cells,) the first cell whose place each takes, at once or after others.
    """

    def __init__(self, settings: AnimalSettings, first_cells: int) -> None:
        per_hour = settings.turnover * first_cells
        count = math.ceil(per_hour * MAX_SECONDS / 3600)
        order = settings.rng(Draw.TURNOVER).permutation(first_cells)
        self.replaced = np.resize(order, count)
        changes_s = 3600 * (np.arange(count) + 0.5) / per_hour
        leaving = np.append(order, first_cells + np.arange(count))[:count]
        self._comes_s = np.append(np.full(first_cells, -np.inf), changes_s)
        self._goes_s = np.full(first_cells + count, np.inf)
        self._goes_s[leaving] = changes_s

    def presence(self, second: int) -> NDArray[np.float64]:
        """(first cells + new cells,) the share of its full rate at which each place cell fires."""
        come, gone = (((second - at) / _FADE_S).clip(0, 1) for at in (self._comes_s, self._goes_s))
        return come - gone
