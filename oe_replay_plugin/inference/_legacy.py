"""LEGACY: the kernels that only the default design of model versions 1 and 2 needs.

They must go on giving exactly the same numbers, so their constants and their words stay.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import distance

from ..model.marks import _NON_SPATIAL, MarkIntensity
from ..model.oscillators import LfpModel
from ..native.bundle import Doubles1, Doubles2
from ..native.compiling import inner
from ..native.lanes import load, spread, store, total

if TYPE_CHECKING:
    from ._lfp_likelihood import LfpLikelihood
    from .conditioner import Conditioner

FLANK_SMOOTHING_S = 0.004
_LOUDNESS_SMOOTHING_S = 0.007
_GAIN_START_STEPS = 300.0
_TINY, _LEAST_HZ = 1e-100, 1e-30
# Artefacts come in bouts, and the start of each can pass for a ripple. So once noise has lasted,
# ripples are doubted for a while: by this log factor a step, times the unrest above calm.
_DOUBT, _CALM, _UNREST_RISE_S, _UNREST_FALL_S = 6.0, 0.4, 0.04, 0.4
# A model that watches the flank above the ripple band takes its unrest mostly from there, and
# doubts at once too. Above `_DEAF` it stops listening to the LFP, and spikes alone can decide.
_NOISE_UNREST, _BROADBAND_UNREST, _BROADBAND_DOUBT, _DEAF = 0.3, 0.8, 2.7, 0.7


def legacy_conditioner_fields(model: LfpModel, rate_hz: float) -> dict[str, float]:
    return {
        "gain_start": _GAIN_START_STEPS,
        "ceiling": model.conditioning.ceiling * len(model.channels) or math.inf,
        "loudness_rate": min(1 / (_LOUDNESS_SMOOTHING_S * rate_hz), 1.0),
        "flank_per_band": model.conditioning.flank_per_band,
        "flank_rate": min(1 / (FLANK_SMOOTHING_S * rate_hz), 1.0),
        "flank_allowed": 1.0,
        "band_level": model.band_level,
        "band_slope": model.band_slope,
    }


def legacy_likelihood_fields(model: LfpModel, rate_hz: float) -> dict[str, float]:
    return {
        "unrest": float(model.conditioning.flank_per_band > 0),  # until hum and level are learnt
        "unrest_rise": 1 / (_UNREST_RISE_S * rate_hz),
        "unrest_fall": 1 / (_UNREST_FALL_S * rate_hz),
    }


@inner
def turn_down(conditioner: "Conditioner") -> None:
    """Hold the recent mean square of `output` at or below the ceiling."""
    output = load(conditioner.output, 0)
    square = total(output * output) + _TINY
    conditioner.loudness += (square - conditioner.loudness) * conditioner.loudness_rate
    if conditioner.loudness > conditioner.ceiling:
        store(conditioner.output, 0, output * math.sqrt(conditioner.ceiling / conditioner.loudness))


@inner
def follow_band_and_flank(conditioner: "Conditioner", row: int, band: float) -> None:
    """The evidence that the ripple band's power gives, and how broadband the signal is."""
    whitened, gain, flank = conditioner.whitened, load(conditioner.gain, 0), spread(0.0)
    for lag in range(len(whitened)):
        flank += load(whitened, (row, 0)) * conditioner.flank[lag]
        row = row - 1 if row else len(whitened) - 1
    conditioner.band_evidence = conditioner.band_slope * (band / conditioner.band_level - 1.0)
    power = total(flank * flank * gain * gain)
    rate, allowed = conditioner.flank_rate, 1.0 + conditioner.flank_per_band * band
    conditioner.flank_power += (power + _TINY - conditioner.flank_power) * rate
    conditioner.flank_allowed += (allowed - conditioner.flank_allowed) * rate
    conditioner.broadband = max(1.0 - conditioner.flank_allowed / conditioner.flank_power, 0.0)


@inner
def weigh_band(lfp: "LfpLikelihood", noise: float, pairs: Doubles2) -> None:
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


def replay_ground_rate(electrode: MarkIntensity) -> Doubles1:
    """(bins,) with the gain that `replay_gain` would find at each component's centre."""
    squares = distance.cdist(electrode.centres, electrode.centres, "sqeuclidean")
    density = np.exp(-squares / (2 * electrode.variances))
    density *= electrode.variances ** (-len(electrode.dimensions) / 2)
    mean, rest, burst = (density @ electrode.rates[:, -_NON_SPATIAL:]).T
    return np.maximum(burst - rest, 0) / (mean + _LEAST_HZ) @ electrode.rates[:, :-_NON_SPATIAL]


@inner
def replay_gain(intensity: Doubles1, bins: int) -> float:
    """What a burst adds to rest at this mark, over the mark's mean intensity in running."""
    return max(intensity[bins + 2] - intensity[bins + 1], 0.0) / (intensity[bins] + _LEAST_HZ)
