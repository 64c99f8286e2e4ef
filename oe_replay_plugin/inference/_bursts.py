"""(S2) to (S5): the population's state, from the count of all spikes.

The states are quiet, active, a weak burst, a burst of few cells in three sizes, and a population
burst in three sizes. Only the last three are events. Rates are measured from the population's
recent mean in its recent SD, as the offline detectors do, so they follow sleep and waking.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..model._population import SPIKES, Population, SpikeConstants
from ..native.bundle import Bundle, Doubles1, Doubles2, Doubles3, constant, zeros
from ..native.compiling import inner

SIZES = 3
QUIET, ACTIVE, WEAK, FEW, BURST = 0, 1, 2, 3, 3 + SIZES
STATES = BURST + SIZES
_LEAST_RATE_HZ = 0.5
_TINY = 1e-30


class Bursts(Bundle):
    """Without a population model there is one state, and it is no event."""

    first_event: int
    step_s: float
    smoothing: float  # the share of the way that each stage goes in a step
    baseline_s: float
    poisson_hz: float  # the least variance of the smoothed rate, over its mean
    quiet_share: float
    still_cm_s: float
    still_power: float
    still_pace: float  # as `smoothing`
    few_cells: float
    few_power: float
    cells_kept: float  # in a step

    stage_hz: float
    rate_hz: float
    mean_hz: float
    variance: float
    seen_s: float
    sd_hz: float
    cells: float
    spikes: int  # in this step, as is the next
    few_log_factor: float
    stillness: float
    observed: bool

    size_sd: Doubles1  # (states,)
    start: Doubles1  # (states,)
    transition: Doubles3  # [outside a ripple, in one, or without data; from, to] for a still animal
    likelihood: Doubles1  # (states,)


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


def make_bursts(model: Population | None, rate_hz: float) -> Bursts:
    constants = model.constants if model else SPIKES
    size_sd: Doubles1 = np.zeros(1)
    start: Doubles1 = np.ones(1)
    transition = np.ones((3, 1, 1))
    if model:
        sizes = constants.burst_sd * constants.size_ratio ** np.arange(SIZES)
        size_sd = np.array([0.0, constants.active_sd, constants.weak_sd, *sizes, *sizes])
        start = (np.arange(STATES) < WEAK) / 2
        rates = [population_rates(constants, share) for share in (0.0, model.with_burst)]
        rates.append(rates[0].copy())
        rates[2][:WEAK] = 0  # nothing begins unseen, lest an event follow at once on blanking
        transition = np.maximum(linalg.expm(np.array(rates) / rate_hz), 0)
    bursts = Bursts(
        first_event=BURST if model else 1,
        step_s=1 / rate_hz,
        smoothing=-math.expm1(-1 / (constants.smoothing_s * rate_hz)),
        baseline_s=constants.baseline_s,
        poisson_hz=constants.least_dispersion**2 / (4 * constants.smoothing_s),
        quiet_share=constants.quiet_share,
        still_cm_s=constants.still_cm_s,
        still_power=constants.still_power,
        still_pace=-math.expm1(-1 / (constants.still_s * rate_hz)),
        few_cells=constants.few_cells,
        few_power=constants.few_power,
        cells_kept=math.exp(-1 / (constants.cells_s * rate_hz)),
        seen_s=constants.fitted_s,
        stillness=1.0,
        size_sd=constant(size_sd),
        start=constant(start),
        transition=constant(transition),
        likelihood=zeros(len(start)),
    )
    bursts.likelihood[:] = 1.0
    if model:
        bursts.stage_hz = bursts.rate_hz = bursts.mean_hz = model.mean_hz
        bursts.variance = model.sd_hz**2
    return bursts


@inner
def count_spike(bursts: Bursts, new_cell: float) -> None:
    """(S5) for one spike of this step, which has this chance of being a new cell's."""
    joining = 1 / (1 + (bursts.cells / bursts.few_cells) ** bursts.few_power)
    bursts.few_log_factor += math.log(new_cell * joining + 1 - new_cell + _TINY)
    bursts.cells += new_cell
    bursts.spikes += 1


@inner
def weigh_bursts(bursts: Bursts, observed: bool, speed_cm_s: float, p_rest: float) -> float:
    """likelihood = that of the counted spikes in each state / e to the returned number.

    `p_rest` is that the spikes are not those of a run. It serves where the speed is unknown.
    """
    likelihood, mean_hz = bursts.likelihood, max(bursts.mean_hz, _LEAST_RATE_HZ)
    bursts.sd_hz = math.sqrt(max(bursts.variance, bursts.poisson_hz * mean_hz))
    best = -math.inf
    for state in range(len(likelihood)):  # (S3)
        rate_hz = mean_hz + bursts.size_sd[state] * bursts.sd_hz
        rate_hz *= bursts.quiet_share if state == QUIET else 1.0
        value = -rate_hz * bursts.step_s if observed else 0.0
        if bursts.spikes:
            value += bursts.spikes * math.log(rate_hz)
            value += bursts.few_log_factor if FEW <= state < BURST else 0.0
        likelihood[state], best = value, max(best, value)
    for state in range(len(likelihood)):
        likelihood[state] = math.exp(max(likelihood[state] - best, -80.0))
    if observed:  # (S2)
        arriving_hz = bursts.spikes / bursts.step_s + _TINY
        bursts.stage_hz += (arriving_hz - bursts.stage_hz) * bursts.smoothing
        bursts.rate_hz += (bursts.stage_hz - bursts.rate_hz) * bursts.smoothing
        bursts.seen_s = min(bursts.seen_s + bursts.step_s, bursts.baseline_s)
        share, offset_hz = bursts.step_s / bursts.seen_s, bursts.rate_hz - bursts.mean_hz
        bursts.mean_hz += share * offset_hz
        bursts.variance += share * (offset_hz**2 - bursts.variance) + _TINY
    bursts.cells = bursts.cells * bursts.cells_kept + _TINY
    bursts.spikes, bursts.few_log_factor, bursts.observed = 0, 0.0, observed
    if math.isnan(speed_cm_s):
        bursts.stillness += (p_rest + _TINY - bursts.stillness) * bursts.still_pace
    else:
        bursts.stillness = 1 / (1 + (speed_cm_s / bursts.still_cm_s) ** bursts.still_power)
    return best


@inner
def predict_bursts(bursts: Bursts, in_ripple: int, mass: Doubles1, ahead: Doubles2) -> None:
    """(S4): ahead[from no event or from one, state] = `mass` (states,) moved on by one step."""
    transition, first_event, states = bursts.transition, bursts.first_event, len(mass)
    case = in_ripple if bursts.observed else 2
    for state in range(states):
        ahead[0, state] = ahead[1, state] = 0.0
    for before in range(first_event):
        held = 0.0
        for state in range(first_event):
            ahead[0, state] += mass[before] * transition[case, before, state]
        for state in range(first_event, states):
            chance = mass[before] * transition[case, before, state]
            ahead[0, state] += chance * bursts.stillness
            held += chance * (1 - bursts.stillness)
        ahead[0, before] += held
    for before in range(first_event, states):
        for state in range(states):
            ahead[1, state] += mass[before] * transition[case, before, state]
