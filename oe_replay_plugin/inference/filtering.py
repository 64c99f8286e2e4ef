"""One step of the whole filter: regimes, oscillators and content."""

import math
from collections.abc import Sequence

import numpy as np

from ..config.schema import DecoderConfig
from ..frontend.observation import Observation
from ..frontend.position import Tracker
from ..model.oscillators import Conditioning, LfpModel, Oscillators
from ..model.replay_model import Model, Switching
from ..native.bundle import Bundle, Doubles1, Doubles2, Doubles3, Ints1, constant, zeros
from ..native.compiling import inner
from .conditioner import Conditioner, condition_lfp, make_conditioner
from .content import (
    Content,
    condition_content,
    content_chain,
    make_content,
    predict_content,
    restart_content,
)
from .particles import (
    Particles,
    advance_oscillators,
    make_particles,
    resample,
    restart_particles,
    share_out,
    weigh_successors,
)
from .spike_likelihood import SpikeLikelihood, make_spike_likelihood, score_spikes

_LEAST_MASS = 1e-100
# Artefacts come in bouts, and the start of each can pass for a ripple. So once noise has lasted,
# ripples are doubted for a while: by this log factor a step, times the unrest above calm.
_DOUBT, _CALM, _UNREST_RISE_S, _UNREST_FALL_S = 6.0, 0.4, 0.04, 0.4
# A model that watches the flank above the ripple band takes its unrest mostly from there, and
# doubts at once too. Above `_DEAF` it stops listening to the LFP, and spikes alone can decide.
_NOISE_UNREST, _BROADBAND_UNREST, _BROADBAND_DOUBT, _DEAF = 0.3, 0.8, 2.7, 0.7


class Filter(Bundle):
    has_lfp: bool
    has_spikes: bool
    fresh: bool  # the next step starts from the background
    running_cm_s: float
    p_event: float
    p_noise: float  # of the regimes that are neither the background nor an event
    unrest: float  # from 0 to 1: how much noise there has been of late
    unrest_rise: float
    unrest_fall: float
    lfp_evidence: float  # what this step's LFP added to the log odds of an event
    spike_evidence: float
    log_likelihood: float  # of all steps so far; the spikes' part is up to a constant
    conditioner: Conditioner
    particles: Particles
    likelihood: SpikeLikelihood
    content: Content
    row: Ints1  # (regimes,) 1 for an event
    transition: Doubles3
    band_limits: Doubles2  # (regimes, 2)
    mass: Doubles1  # (regimes,) P(regime)
    pairs: Doubles2  # [from, to] the last two regimes' weight, before this step's spikes
    prior: Doubles2  # [from, to] scratch
    flow: Doubles2  # `pairs` summed into rows
    oscillators: Doubles1  # (2 * oscillators,) posterior means


def make_filter(model: Model | None, electrodes: Sequence[int], settings: DecoderConfig) -> Filter:
    """A filter on the signals that both the model and `settings.use` have; maybe on none."""
    switching = model.switching if model else Switching.published(1e-9, 0.5)
    rate_hz = model.rate_hz if model else 1500.0
    lfp = model.lfp if model and settings.use != "spikes" else None
    spikes = model.spikes if model and settings.use != "lfp" else None
    if model and lfp and spikes:
        switching = model.joint_switching or switching
    regimes = len(switching.names)
    idle = Oscillators(np.zeros(1), np.zeros(1), np.ones(1), np.zeros((1, 2)), np.eye(1))
    bank = lfp or LfpModel((0,), (idle,) * regimes, Conditioning.none(1))
    quota = share_out(settings.particles if lfp else 0, switching.is_event)
    return Filter(
        has_lfp=lfp is not None,
        has_spikes=spikes is not None,
        fresh=True,
        running_cm_s=switching.running_cm_s,
        unrest=float(bank.conditioning.flank_per_band > 0),  # until hum and level are learnt
        unrest_rise=1 / (_UNREST_RISE_S * rate_hz),
        unrest_fall=1 / (_UNREST_FALL_S * rate_hz),
        conditioner=make_conditioner(bank, rate_hz),
        particles=make_particles(bank, rate_hz, quota, settings.seed),
        likelihood=make_spike_likelihood(spikes, electrodes, rate_hz),
        content=make_content(content_chain(spikes, model.track if model else None, rate_hz)),
        row=constant(switching.is_event, np.int64),
        transition=constant(switching.transition),
        band_limits=constant(bank.band_limits or np.zeros((regimes, 2))),
        mass=zeros(regimes),
        pairs=zeros((regimes, regimes)),
        prior=zeros((regimes, regimes)),
        flow=zeros((2, 2)),
        oscillators=zeros(2 * lfp.oscillator_count if lfp else 0),
    )


@inner
def _weigh_band(filter: Filter, observed: bool) -> None:
    """Add to `pairs` what the ripple band's power says, and the doubt that noise casts on it."""
    pairs, conditioner = filter.pairs, filter.conditioner
    has_flank, noise = conditioner.flank_per_band > 0, filter.p_noise
    if has_flank:
        noise = _NOISE_UNREST * noise + _BROADBAND_UNREST * conditioner.broadband
    unrest = filter.unrest * (1 - filter.unrest_fall) + noise * filter.unrest_rise
    filter.unrest = min(unrest + _LEAST_MASS, 1.0)
    lasting = _DOUBT * max(filter.unrest - _CALM, 0.0)
    doubt = math.exp(-lasting - _BROADBAND_DOUBT * conditioner.broadband)
    for regime in range(len(pairs) if observed else 0):
        least, most = filter.band_limits[regime, 0], filter.band_limits[regime, 1]
        factor = doubt if least < most and filter.row[regime] else 1.0
        if has_flank and filter.unrest > _DEAF:
            for before in range(len(pairs)):
                pairs[before, regime] = factor
        elif least < most:
            factor *= math.exp(min(max(conditioner.band_evidence, least), most))
            for before in range(len(pairs)):
                pairs[before, regime] *= factor


@inner
def step_filter(filter: Filter, observation: Observation, tracker: Tracker, observed: bool) -> None:
    """Advance by one step. Data that are not `observed` are missing, and say nothing."""
    mass, pairs, prior, row, flow = filter.mass, filter.pairs, filter.prior, filter.row, filter.flow
    content, regimes = filter.content, len(filter.mass)
    if filter.fresh:
        filter.fresh, filter.p_event, filter.p_noise = False, 0.0, 0.0
        restart_particles(filter.particles)
        restart_content(content)
        for regime in range(regimes):
            mass[regime] = _LEAST_MASS if regime else 1.0

    log_scale, lfp_observed = 0.0, False
    sample = filter.conditioner.output[: len(filter.conditioner.channels)]
    if filter.has_lfp:
        lfp_observed = condition_lfp(
            filter.conditioner, observation.lfp, observed, filter.p_event, filter.p_noise
        )
        log_scale = weigh_successors(filter.particles, sample, lfp_observed, pairs)
        _weigh_band(filter, lfp_observed)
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
        resample(filter.particles, prior)
        advance_oscillators(filter.particles, sample, lfp_observed, mass, filter.oscillators)
