"""One step of the whole filter: regimes, oscillators and content."""

import math
from collections.abc import Sequence

import numpy as np

from ..config.schema import DecoderConfig
from ..frontend.observation import Observation
from ..frontend.position import Tracker
from ..model.replay_model import Model, Switching
from ..native.bundle import Bundle, Doubles1, Doubles2, Doubles3, Ints1, constant, zeros
from ..native.compiling import inner
from ._lfp_likelihood import (
    LfpLikelihood,
    advance_lfp,
    make_lfp_likelihood,
    restart_lfp,
    weigh_lfp,
)
from .content import (
    Content,
    condition_content,
    content_chain,
    make_content,
    predict_content,
    restart_content,
)
from .spike_likelihood import SpikeLikelihood, make_spike_likelihood, score_spikes

_LEAST_MASS = 1e-100


class Filter(Bundle):
    has_lfp: bool
    has_spikes: bool
    fresh: bool  # the next step starts from the background
    running_cm_s: float
    p_event: float
    p_noise: float  # of the regimes that are neither the background nor an event
    lfp_evidence: float  # what this step's LFP added to the log odds of an event
    spike_evidence: float
    log_likelihood: float  # of all steps so far; the spikes' part is up to a constant
    lfp: LfpLikelihood
    likelihood: SpikeLikelihood
    content: Content
    row: Ints1  # (regimes,) 1 for an event
    transition: Doubles3
    mass: Doubles1  # (regimes,) P(regime)
    pairs: Doubles2  # [from, to] the last two regimes' weight, before this step's spikes
    prior: Doubles2  # [from, to] scratch
    flow: Doubles2  # `pairs` summed into rows
    oscillators: Doubles1  # (2 * oscillators,) posterior means

    # Released fields that are now parts of `lfp`. Kernels cannot read them here.
    conditioner = property(lambda self: self.lfp.conditioner)
    particles = property(lambda self: self.lfp.particles)
    band_limits = property(lambda self: self.lfp.band_limits)
    unrest = property(lambda self: self.lfp.unrest)
    unrest_rise = property(lambda self: self.lfp.unrest_rise)
    unrest_fall = property(lambda self: self.lfp.unrest_fall)


def make_filter(model: Model | None, electrodes: Sequence[int], settings: DecoderConfig) -> Filter:
    """A filter on the signals that both the model and `settings.use` have; maybe on none."""
    switching = model.switching if model else Switching.published(1e-9, 0.5)
    rate_hz = model.rate_hz if model else 1500.0
    lfp = model.lfp if model and settings.use != "spikes" else None
    spikes = model.spikes if model and settings.use != "lfp" else None
    if model and lfp and spikes:
        switching = model.joint_switching or switching
    regimes = len(switching.names)
    return Filter(
        has_lfp=lfp is not None,
        has_spikes=spikes is not None,
        fresh=True,
        running_cm_s=switching.running_cm_s,
        lfp=make_lfp_likelihood(lfp, switching.is_event, rate_hz, settings),
        likelihood=make_spike_likelihood(spikes, electrodes, rate_hz),
        content=make_content(content_chain(spikes, model.track if model else None, rate_hz)),
        row=constant(switching.is_event, np.int64),
        transition=constant(switching.transition),
        mass=zeros(regimes),
        pairs=zeros((regimes, regimes)),
        prior=zeros((regimes, regimes)),
        flow=zeros((2, 2)),
        oscillators=zeros(2 * lfp.oscillator_count if lfp else 0),
    )


@inner
def step_filter(filter: Filter, observation: Observation, tracker: Tracker, observed: bool) -> None:
    """Advance by one step. Data that are not `observed` are missing, and say nothing."""
    mass, pairs, prior, row, flow = filter.mass, filter.pairs, filter.prior, filter.row, filter.flow
    content, regimes = filter.content, len(filter.mass)
    if filter.fresh:
        filter.fresh, filter.p_event, filter.p_noise = False, 0.0, 0.0
        restart_lfp(filter.lfp)
        restart_content(content)
        for regime in range(regimes):
            mass[regime] = _LEAST_MASS if regime else 1.0

    log_scale = 0.0
    if filter.has_lfp:
        log_scale = weigh_lfp(
            filter.lfp, observation.lfp, observed, filter.p_event, filter.p_noise, pairs
        )
    spikes_observed = observed and filter.has_spikes
    log_scale += score_spikes(filter.likelihood, observation, spikes_observed, tracker.bin)
    predict_content(content, filter.likelihood.values)

    running = 1 if tracker.speed_cm_s > filter.running_cm_s else 0
    flow[0, 0] = flow[0, 1] = flow[1, 0] = flow[1, 1] = 0.0
    expected_event = expected_other = 0.0
    for before in range(regimes):
        for regime in range(regimes):
            chance = mass[before] * filter.transition[running, before, regime]
            expected_event += chance * row[regime]
            expected_other += chance * (1 - row[regime])
            prior[before, regime] = chance * content.evidence[row[before], row[regime]]
            pairs[before, regime] = chance * (pairs[before, regime] if filter.has_lfp else 1.0)
            flow[row[before], row[regime]] += pairs[before, regime]
    event = flow[0, 1] * content.evidence[0, 1] + flow[1, 1] * content.evidence[1, 1]
    other = flow[0, 0] * content.evidence[0, 0] + flow[1, 0] * content.evidence[1, 0]
    whole, noise = event + other, 0.0
    for regime in range(regimes):
        weight = 0.0
        for before in range(regimes):
            weight += pairs[before, regime] * content.evidence[row[before], row[regime]]
        mass[regime] = max(weight / whole, _LEAST_MASS)
        noise += mass[regime] if regime and not row[regime] else 0.0
    lfp_log_odds = math.log((flow[0, 1] + flow[1, 1]) / (flow[0, 0] + flow[1, 0]))
    filter.lfp_evidence = lfp_log_odds - math.log(expected_event / expected_other)
    filter.spike_evidence = math.log(event / other) - lfp_log_odds
    filter.log_likelihood += log_scale + math.log(whole)
    filter.p_event, filter.p_noise = event / whole, noise

    condition_content(content, filter.likelihood.values, flow)
    if filter.has_lfp:
        advance_lfp(filter.lfp, prior, mass, filter.oscillators)
