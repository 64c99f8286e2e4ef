"""Events from P(replay): a threshold to start, a lower one to end, and a least duration."""

import math

from ..frontend.observation import Observation
from ..frontend.position import Tracker
from ..inference.filtering import Filter
from ..journal import Journal, Kind, record
from ..model.marks import SpikeModel
from ..model.replay_model import OperatingPoint
from ..native.bundle import Bundle, Doubles1, zeros
from ..native.compiling import inner
from ._traits import Traits, follow_traits, make_traits, record_traits, restart_traits
from .guard import BLANKED, BROADBAND, FAULTS, RECOVERING, Guard
from .screen import _LEAST_AGE_S, Screen, _count_unfamiliar, make_screen, screen_event

ROUNDING_S = 1e-7
_LEAD_S = 0.02  # spikes this long before the onset belong to the event


class Events(Bundle):
    threshold: float
    release: float
    min_duration_s: float
    begun: bool
    confirmed: bool
    tainted: bool  # P(replay) rose in the wake of a fault, and has yet to fall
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
    screen: Screen
    traits: Traits


def make_events(
    point: OperatingPoint, electrodes: int, spikes: SpikeModel | None, filter: Filter | None = None
) -> Events:
    events = Events(
        threshold=point.threshold,
        release=point.release,
        min_duration_s=point.min_duration_ms / 1000,
        last_spike_s=zeros(electrodes),
        screen=make_screen(electrodes, spikes, point.min_duration_ms / 1000),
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
    events.begun = events.confirmed = events.screen.passed = events.screen.waited = False
    events.lfp_sum = events.spike_sum = events.screen.ripple_evidence = 0.0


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
    _count_unfamiliar(events.screen, filter.places.unfamiliar, guard.step_s)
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
        events.tainted = True
    events.tainted &= p >= events.release
    # After a gap the spikes are back before the LFP, and must not start an event without it.
    may_begin = trusted and not (filter.has_bursts and filter.lfp.live and not filter.lfp.observed)
    if not events.begun and may_begin and not events.tainted and p > events.threshold:
        events.begun, events.onset_s, events.peak_p = True, time_s, p
        restart_traits(events.traits)
        if filter.has_bursts:  # whose probability rises slowly, unless it is a flood
            waited_s = time_s - events.low_s + events.min_duration_s
            events.screen.least_wait_s = _LEAST_AGE_S - waited_s
    overdue_s = time_s - events.onset_s - events.min_duration_s + ROUNDING_S
    screen_event(events.screen, guard, filter.lfp_evidence, overdue_s if events.begun else -1.0)
    follow_traits(events.traits, filter, observation, events.begun, events.threshold)
    if not events.begun:
        return
    events.peak_p = max(events.peak_p, p)
    if p > events.threshold:
        events.lfp_evidence, events.spike_evidence = events.lfp_sum, events.spike_sum
    events.electrodes = 0
    for electrode in range(len(events.last_spike_s)):
        events.electrodes += events.last_spike_s[electrode] >= events.onset_s - _LEAD_S
    if trusted and events.screen.passed and not events.confirmed:
        events.confirmed, events.trigger_s = True, time_s
        events.count += 1
        events.animal_cm, events.speed_cm_s = tracker.linear_cm, tracker.speed_cm_s
        record(journal, Kind.TRIGGER, (time_s, float(events.count), events.onset_s))
