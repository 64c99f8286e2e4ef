"""(S4): the population's states, and the rates at which it goes from one to another.

The states are quiet, active, a weak burst, a burst of few cells in three sizes, and a population
burst in three sizes. Only the last three are events.
"""

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._model.population import SpikeConstants

SIZES = 3
QUIET, ACTIVE, WEAK, FEW, BURST = 0, 1, 2, 3, 3 + SIZES
STATES = BURST + SIZES


def population_rates(constants: SpikeConstants, with_burst: float) -> NDArray[np.float64]:
    """(S4): [from, to] per second. `with_burst` of the time, a burst begins within `duration_s`."""
    rates, ending_hz = np.zeros((STATES, STATES)), 1 / constants.duration_s
    sizes = constants.larger_share ** np.arange(SIZES)
    sizes /= sizes.sum()
    rates[QUIET, ACTIVE] = rates[ACTIVE, QUIET] = constants.switch_hz
    rates[:WEAK, WEAK] = constants.weak_onset_hz
    rates[:WEAK, FEW:BURST] = constants.few_onset_hz * sizes
    rates[:WEAK, BURST:] = constants.onset_hz * sizes
    rates[WEAK:, :WEAK] = ending_hz / 2
    neighbours = np.eye(SIZES, k=1) + np.eye(SIZES, k=-1)
    rates[FEW:BURST, FEW:BURST] = rates[BURST:, BURST:] = constants.resize_hz * neighbours
    rates[WEAK, BURST], rates[BURST, WEAK] = constants.growth_hz, constants.resize_hz
    following_hz = ending_hz * with_burst / (1 - with_burst)
    rates[:BURST, BURST:] += following_hz * sizes
    rates[:WEAK, WEAK] += following_hz
    return rates - np.diag(rates.sum(1))
