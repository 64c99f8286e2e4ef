"""(S2), (S3) and (S5): the likelihood of the count of all spikes in each population state.

Rates are measured from the population's recent mean in its recent SD, as the offline detectors do,
so they follow sleep and waking.
"""

import math

from oe_replay_plugin._inference.population import Bursts
from oe_replay_plugin._inference.transitions.population import (
    BURST,
    FEW,
    QUIET,
)
from oe_replay_plugin._native.compiling import inner

_LEAST_RATE_HZ = 0.5
_TINY = 1e-30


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
