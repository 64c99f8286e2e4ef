"""Tells the start of a flood of spikes from the start of a replay.

The guard's limit on spiking has to leave room for the height of the largest event, so a flood could
start an event before it got there. Outside an event the limits are therefore tighter, and an event
with no clear ripple waits to see whether they are passed: briefly, or longer amid dense spiking.
A flood on a few electrodes may never pass them, but it keeps their wires noisy for too long,
or brings many marks unlike any that were fitted.
"""

import math

from oe_replay_plugin._frontend.observation import Observation
from oe_replay_plugin._model.marks import SpikeModel
from oe_replay_plugin._native.bundle import Bundle, Doubles1, zeros
from oe_replay_plugin._native.compiling import inner

from .guard import FLOOD, RECOVERING, Guard, report_fault

# Shares of the guard's limit, which is at least twice the rate of the largest fitted events.
_DENSE, _TOO_DENSE = 0.3, 0.5
_TOGETHER, _TOGETHER_SHARE = 5, 0.6  # of the electrodes, in one step
_ELECTRODE_HZ, ELECTRODE_WINDOW_S = 600.0, 0.01
_UNFAMILIAR_HZ, _UNFAMILIAR_SHARE = 150.0, 0.1  # of all spikes; both must be passed
_CLEAR_RIPPLE = 8.0  # log odds
LEAST_AGE_S, _WAIT_S = 0.008, 0.015


class FloodCheck(Bundle):
    passed: bool  # the current event may be confirmed
    waited: bool  # for the whole of the longer wait
    suspected: bool  # noisy wires or unfamiliar marks suggest a flood
    ripple_evidence: float  # the LFP's, since it last added up to nothing
    least_wait_s: float  # beyond the least duration
    unfamiliar_hz: float  # the recent rate of such marks
    together: float
    electrode_hz: float
    rates_hz: Doubles1  # (electrodes,) at each one's last spike
    spiked_s: Doubles1


def make_flood_check(
    electrodes: int, model: SpikeModel | None, min_duration_s: float = 0.0
) -> FloodCheck:
    step, electrode_hz = (model.busiest_step, model.busiest_electrode_hz) if model else (0, 0.0)
    flood_check = FloodCheck(
        least_wait_s=LEAST_AGE_S - min_duration_s,
        together=max(_TOGETHER, _TOGETHER_SHARE * electrodes, step + 1),
        electrode_hz=max(_ELECTRODE_HZ, 1.3 * electrode_hz),
        rates_hz=zeros(electrodes),
        spiked_s=zeros(electrodes),
    )
    flood_check.spiked_s[:] = -math.inf
    return flood_check


@inner
def check_spike_rates(flood_check: FloodCheck, guard: Guard, observation: Observation) -> None:
    """Report a flood if, outside an event, spikes are too many: in all, at once or in one place."""
    if guard.flood_hz == math.inf or observation.blanked:
        return
    time_s, most_hz, count = (
        observation.time_s,
        _TOO_DENSE * guard.flood_hz,
        len(flood_check.rates_hz),
    )
    flood = guard.spike_rate_hz > most_hz
    flood |= observation.spike_count >= flood_check.together
    for spike in range(min(observation.spike_count, len(observation.electrodes))):
        electrode = observation.electrodes[spike]
        kept = math.exp((flood_check.spiked_s[electrode] - time_s) / ELECTRODE_WINDOW_S)
        rate_hz = flood_check.rates_hz[electrode] * kept + 1 / ELECTRODE_WINDOW_S
        flood_check.rates_hz[electrode], flood_check.spiked_s[electrode] = rate_hz, time_s
        flood |= rate_hz > max(flood_check.electrode_hz, guard.flood_hz / count)
    most_unfamiliar_hz = max(_UNFAMILIAR_HZ, _UNFAMILIAR_SHARE * guard.spike_rate_hz)
    unfamiliar = flood_check.unfamiliar_hz > most_unfamiliar_hz
    flood |= unfamiliar and guard.status & RECOVERING != 0  # the last one goes on
    flood_check.suspected = observation.noisy_wires or unfamiliar
    flood |= flood_check.suspected and flood_check.waited
    if flood and not flood_check.passed:
        report_fault(guard, FLOOD, time_s)


@inner
def count_unfamiliar(flood_check: FloodCheck, count: float, step_s: float) -> None:
    flood_check.unfamiliar_hz += (
        count + 1e-30 - flood_check.unfamiliar_hz * step_s
    ) / ELECTRODE_WINDOW_S


@inner
def check_event(
    flood_check: FloodCheck, guard: Guard, lfp_evidence: float, overdue_s: float
) -> None:
    """Add up the LFP's evidence, and judge an event that is this far past its least duration."""
    flood_check.ripple_evidence = max(0.0, flood_check.ripple_evidence + lfp_evidence)
    flood_check.waited = overdue_s >= _WAIT_S
    if overdue_s >= 0 and not guard.noise_onset:
        sparse = guard.spike_rate_hz < _DENSE * guard.flood_hz
        sparse &= overdue_s >= flood_check.least_wait_s or guard.flood_hz == math.inf
        flood_check.passed |= (sparse or flood_check.waited) and not flood_check.suspected
        flood_check.passed |= flood_check.ripple_evidence > _CLEAR_RIPPLE
