"""The LFP's part of one step: its likelihood in each pair of successive LFP regimes."""

import math
from collections.abc import Sequence

import numpy as np

from ..config.schema import DecoderConfig
from ..model.oscillators import Conditioning, LfpModel, Oscillators
from ..native.bundle import Bundle, Doubles1, Doubles2, Ints1, constant
from ..native.compiling import inner
from .conditioner import Conditioner, condition_lfp, make_conditioner
from .particles import (
    Particles,
    advance_oscillators,
    make_particles,
    resample,
    restart_particles,
    share_out,
    weigh_successors,
)

_TINY = 1e-100
# Artefacts come in bouts, and the start of each can pass for a ripple. So once noise has lasted,
# ripples are doubted for a while: by this log factor a step, times the unrest above calm.
_DOUBT, _CALM, _UNREST_RISE_S, _UNREST_FALL_S = 6.0, 0.4, 0.04, 0.4
# A model that watches the flank above the ripple band takes its unrest mostly from there, and
# doubts at once too. Above `_DEAF` it stops listening to the LFP, and spikes alone can decide.
_NOISE_UNREST, _BROADBAND_UNREST, _BROADBAND_DOUBT, _DEAF = 0.3, 0.8, 2.7, 0.7


class LfpLikelihood(Bundle):
    observed: bool  # this step's sample counted
    unrest: float  # from 0 to 1: how much noise there has been of late
    unrest_rise: float
    unrest_fall: float
    conditioner: Conditioner
    particles: Particles
    is_event: Ints1  # (regimes,)
    band_limits: Doubles2  # (regimes, 2)


def make_lfp_likelihood(
    model: LfpModel | None, is_event: Sequence[bool], rate_hz: float, settings: DecoderConfig
) -> LfpLikelihood:
    """For LFP regimes of which these are events. With no model it must not be stepped."""
    idle = Oscillators(np.zeros(1), np.zeros(1), np.ones(1), np.zeros((1, 2)), np.eye(1))
    bank = model or LfpModel((0,), (idle,) * len(is_event), Conditioning.none(1))
    quota = share_out(settings.particles if model else 0, tuple(is_event))
    return LfpLikelihood(
        unrest=float(bank.conditioning.flank_per_band > 0),  # until hum and level are learnt
        unrest_rise=1 / (_UNREST_RISE_S * rate_hz),
        unrest_fall=1 / (_UNREST_FALL_S * rate_hz),
        conditioner=make_conditioner(bank, rate_hz),
        particles=make_particles(bank, rate_hz, quota, settings.seed),
        is_event=constant(is_event, np.int64),
        band_limits=constant(bank.band_limits or np.zeros((len(is_event), 2))),
    )


@inner
def restart_lfp(lfp: LfpLikelihood) -> None:
    """Start again from the background."""
    restart_particles(lfp.particles)


@inner
def _weigh_band(lfp: LfpLikelihood, noise: float, pairs: Doubles2) -> None:
    """Add to `pairs` what the ripple band's power says, and the doubt that noise casts on it."""
    conditioner = lfp.conditioner
    has_flank = conditioner.flank_per_band > 0
    if has_flank:
        noise = _NOISE_UNREST * noise + _BROADBAND_UNREST * conditioner.broadband
    unrest = lfp.unrest * (1 - lfp.unrest_fall) + noise * lfp.unrest_rise
    lfp.unrest = min(unrest + _TINY, 1.0)
    lasting = _DOUBT * max(lfp.unrest - _CALM, 0.0)
    doubt = math.exp(-lasting - _BROADBAND_DOUBT * conditioner.broadband)
    for regime in range(len(pairs) if lfp.observed else 0):
        least, most = lfp.band_limits[regime, 0], lfp.band_limits[regime, 1]
        factor = doubt if least < most and lfp.is_event[regime] else 1.0
        if has_flank and lfp.unrest > _DEAF:
            for before in range(len(pairs)):
                pairs[before, regime] = factor
        elif least < most:
            factor *= math.exp(min(max(conditioner.band_evidence, least), most))
            for before in range(len(pairs)):
                pairs[before, regime] *= factor


@inner
def weigh_lfp(
    lfp: LfpLikelihood,
    samples: Doubles1,
    observed: bool,
    p_ripple: float,
    p_noise: float,
    likelihood: Doubles2,
) -> float:
    """likelihood[from, to] = p(samples | the last two LFP regimes) / e to the returned number.

    `p_ripple` and `p_noise` are the last step's, of the event regimes and of the artefact regimes.
    """
    conditioner = lfp.conditioner
    lfp.observed = condition_lfp(conditioner, samples, observed, p_ripple, p_noise)
    sample = conditioner.output[: len(conditioner.channels)]
    log_scale = weigh_successors(lfp.particles, sample, lfp.observed, likelihood)
    _weigh_band(lfp, p_noise, likelihood)
    return log_scale


@inner
def advance_lfp(lfp: LfpLikelihood, prior: Doubles2, mass: Doubles1, estimate: Doubles1) -> None:
    """Finish the step that `weigh_lfp` began, and write the oscillators' means to `estimate`.

    `prior[from, to]` is the weight of each pair of LFP regimes given all but this step's LFP, and
    must be positive somewhere in each column. `mass` is each regime's probability after the step.
    """
    sample = lfp.conditioner.output[: len(lfp.conditioner.channels)]
    resample(lfp.particles, prior)
    advance_oscillators(lfp.particles, sample, lfp.observed, mass, estimate)
