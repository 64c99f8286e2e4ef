"""The slow change of spike amplitudes, as when a tetrode moves through the tissue."""

import numpy as np
from numpy.typing import NDArray

from .settings import AnimalSettings, Draw

_SPREAD = (0.8, 1.2)  # of the first hour's change, about `drift`
_LARGEST_CHANGE = 0.95
_PERIOD_S = (8 * 3600, 16 * 3600)


class Drift:
    """A gain for each cell on each wire: 1 at the start, and about 1 ± `drift` after an hour.

    Each gain turns back after two to four hours, and stays between 0 and 2 in any recording.
    """

    def __init__(self, settings: AnimalSettings, cells: int) -> None:
        rng, shape = settings.rng(Draw.DRIFT), (cells, 4)
        change = (settings.drift * rng.uniform(*_SPREAD, shape)).clip(max=_LARGEST_CHANGE)
        self._radians_per_s = 2 * np.pi / rng.uniform(*_PERIOD_S, shape)
        self._reach = np.arctanh(change) / np.sin(3600 * self._radians_per_s)
        self._reach *= rng.choice([-1, 1], shape)

    def gains(self, cells: NDArray[np.int64], times: NDArray[np.float64]) -> NDArray[np.float64]:
        """(spikes, 4) for (spikes,) cells and times in seconds."""
        return 1 + np.tanh(self._reach[cells] * np.sin(self._radians_per_s[cells] * times[:, None]))
