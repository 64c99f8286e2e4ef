"""The exact filter over the population's state: quiet, active, or in a burst of some size."""

import math

import numpy as np
from scipy import linalg

from oe_replay_plugin._model.population import SPIKES, Population
from oe_replay_plugin._native.bundle import Bundle, Doubles1, Doubles2, Doubles3, constant, zeros
from oe_replay_plugin._native.compiling import inner

from .transitions.population import BURST, SIZES, STATES, WEAK, population_rates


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
