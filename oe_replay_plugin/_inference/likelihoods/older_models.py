"""The likelihood terms that only the default design of model versions 1 and 2 needs.

Stored models must go on giving exactly the same numbers, so no constant here may change.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import distance

from oe_replay_plugin._model.marks import NON_SPATIAL, MarkIntensity
from oe_replay_plugin._model.oscillators import LfpModel
from oe_replay_plugin._native.bundle import Doubles1, Doubles2
from oe_replay_plugin._native.compiling import inner

if TYPE_CHECKING:
    from .lfp import LfpLikelihood

_TINY, _LEAST_HZ = 1e-100, 1e-30
# Artefacts come in bouts, and the start of each can pass for a ripple. So once noise has lasted,
# ripples are penalised for a while: by this log factor a step, times the excess noise level.
_PENALTY, _LOW_NOISE, _NOISE_RISE_S, _NOISE_FALL_S = 6.0, 0.4, 0.04, 0.4
# A model that watches the flank above the ripple band takes its noise level mostly from there, and
# penalises at once too. Above `_IGNORED_ABOVE` it ignores the LFP, and spikes alone can decide.
_REGIME_WEIGHT, _BROADBAND_WEIGHT, _BROADBAND_PENALTY, _IGNORED_ABOVE = 0.3, 0.8, 2.7, 0.7


def older_likelihood_fields(model: LfpModel, rate_hz: float) -> dict[str, float]:
    return {
        "noise_level": float(model.conditioning.flank_per_band > 0),  # until the hum is learnt
        "noise_rise": 1 / (_NOISE_RISE_S * rate_hz),
        "noise_fall": 1 / (_NOISE_FALL_S * rate_hz),
    }


@inner
def weigh_band(lfp: "LfpLikelihood", noise: float, pairs: Doubles2) -> None:
    """Add to `pairs` what the ripple band's power says, and the penalty for noise."""
    conditioner = lfp.conditioner
    has_flank = conditioner.flank_per_band > 0
    if has_flank:
        noise = _REGIME_WEIGHT * noise + _BROADBAND_WEIGHT * conditioner.broadband
    noise_level = lfp.noise_level * (1 - lfp.noise_fall) + noise * lfp.noise_rise
    lfp.noise_level = min(noise_level + _TINY, 1.0)
    lasting = _PENALTY * max(lfp.noise_level - _LOW_NOISE, 0.0)
    penalty = math.exp(-lasting - _BROADBAND_PENALTY * conditioner.broadband)
    for regime in range(len(pairs) if lfp.observed else 0):
        least, most = lfp.band_limits[regime, 0], lfp.band_limits[regime, 1]
        factor = penalty if least < most and lfp.is_event[regime] else 1.0
        if has_flank and lfp.noise_level > _IGNORED_ABOVE:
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
    mean, rest, burst = (density @ electrode.rates[:, -NON_SPATIAL:]).T
    return np.maximum(burst - rest, 0) / (mean + _LEAST_HZ) @ electrode.rates[:, :-NON_SPATIAL]


@inner
def replay_gain(intensity: Doubles1, bins: int) -> float:
    """What a burst adds to rest at this mark, over the mark's mean intensity in running."""
    return max(intensity[bins + 2] - intensity[bins + 1], 0.0) / (intensity[bins] + _LEAST_HZ)
