"""Events from P(replay): a threshold to start, a lower one to end, and a least duration."""

import math

from oe_replay_plugin._frontend.observation import Observation
from oe_replay_plugin._frontend.position import Tracker
from oe_replay_plugin._inference.filtering import Filter
from oe_replay_plugin._log.journal import Journal, Kind, record
from oe_replay_plugin._model.marks import SpikeModel
from oe_replay_plugin._model.replay_model import OperatingPoint
from oe_replay_plugin._native.bundle import Bundle, Doubles1, zeros
from oe_replay_plugin._native.compiling import inner

from .floods import LEAST_AGE_S, FloodCheck, check_event, count_unfamiliar, make_flood_check
from .guard import BLANKED, BROADBAND, FAULTS, RECOVERING, Guard
from .traits import Traits, follow_traits, make_traits, record_traits, restart_traits

ROUNDING_S = 1e-7
_LEAD_S = 0.02  # spikes this long before the onset belong to the event


class Events(Bundle):
    threshold: float
    release: float
    min_duration_s: float
    begun: bool
    confirmed: bool
    after_fault: bool  # P(replay) rose in the wake of a fault, and has yet to fall
    count: int  # confirmed so far, which is the number of the current one
    onset_s: float
    trigger_s: float
    peak_p: float
    lfp_sum: float  # evidence since it last added up to nothing
    spike_sum: float
    lfp_evidence: float  # the sums at the last step above the threshold
    spike_evidence: float
    electrodes: int
    animal_cm: float
    speed_cm_s: float
    last_spike_s: Doubles1  # (electrodes,)
    low_s: float  # the last step with P(replay) below `release`
    flood_check: FloodCheck
    traits: Traits


def make_events(
    point: OperatingPoint, electrodes: int, spikes: SpikeModel | None, filter: Filter | None = None
) -> Events:
    events = Events(
        threshold=point.threshold,
        release=point.release,
        min_duration_s=point.min_duration_ms / 1000,
        last_spike_s=zeros(electrodes),
        flood_check=make_flood_check(electrodes, spikes, point.min_duration_ms / 1000),
        traits=make_traits(filter, spikes.population if spikes else None),
    )
    events.last_spike_s[:] = -math.inf
    return events


@inner
def end_event(events: Events, time_s: float, journal: Journal) -> None:
    if events.confirmed:
        record_traits(events.traits, time_s, events.count, journal)
        times = (time_s, float(events.count), events.onset_s, events.trigger_s, events.peak_p)
        evidence = (events.lfp_evidence, events.spike_evidence, float(events.electrodes))
        record(journal, Kind.EVENT, times + evidence + (events.animal_cm, events.speed_cm_s))
    events.begun = events.confirmed = events.flood_check.passed = events.flood_check.waited = False
    events.lfp_sum = events.spike_sum = events.flood_check.ripple_evidence = 0.0


@inner
def follow_events(
    events: Events,
    filter: Filter,
    observation: Observation,
    tracker: Tracker,
    guard: Guard,
    journal: Journal,
) -> None:
    time_s, p, status = observation.time_s, filter.p_event, guard.status
    count_unfamiliar(events.flood_check, filter.places.unfamiliar, guard.step_s)
    if p < events.release or status & (FAULTS | BLANKED):
        events.low_s = time_s
    spoilt = status & (FAULTS if events.confirmed else FAULTS | BROADBAND)
    if spoilt or (events.begun and p < events.release):
        end_event(events, time_s, journal)
        return
    trusted = not status & (BLANKED | RECOVERING)
    for spike in range(observation.spike_count if trusted else 0):
        events.last_spike_s[observation.electrodes[spike]] = time_s
    events.lfp_sum += filter.lfp_evidence
    events.spike_sum += filter.spike_evidence
    if not events.begun and events.lfp_sum + events.spike_sum < 0:
        events.lfp_sum = events.spike_sum = 0.0
    if status & RECOVERING and p > events.threshold:
        events.after_fault = True
    events.after_fault &= p >= events.release
    # After a gap the spikes are back before the LFP, and must not start an event without it.
    may_begin = trusted and not (filter.has_bursts and filter.lfp.live and not filter.lfp.observed)
    if not events.begun and may_begin and not events.after_fault and p > events.threshold:
        events.begun, events.onset_s, events.peak_p = True, time_s, p
        restart_traits(events.traits)
        if filter.has_bursts:  # whose probability rises slowly, unless it is a flood
            waited_s = time_s - events.low_s + events.min_duration_s
            events.flood_check.least_wait_s = LEAST_AGE_S - waited_s
    overdue_s = time_s - events.onset_s - events.min_duration_s + ROUNDING_S
    check_event(events.flood_check, guard, filter.lfp_evidence, overdue_s if events.begun else -1.0)
    follow_traits(events.traits, filter, observation, events.begun, events.threshold)
    if not events.begun:
        return
    events.peak_p = max(events.peak_p, p)
    if p > events.threshold:
        events.lfp_evidence, events.spike_evidence = events.lfp_sum, events.spike_sum
    events.electrodes = 0
    for electrode in range(len(events.last_spike_s)):
        events.electrodes += events.last_spike_s[electrode] >= events.onset_s - _LEAD_S
    if trusted and events.flood_check.passed and not events.confirmed:
        events.confirmed, events.trigger_s = True, time_s
        events.count += 1
        events.animal_cm, events.speed_cm_s = tracker.linear_cm, tracker.speed_cm_s
        record(journal, Kind.TRIGGER, (time_s, float(events.count), events.onset_s))
