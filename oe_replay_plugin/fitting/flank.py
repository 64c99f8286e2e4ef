"""How much power above the ripple band this animal's background and ripples bring.

Muscle and spikes lift that flank more than the band, and a ripple lifts it less. But ripples carry
the spikes of their own cells, more so at some electrodes than at others, so the limit is fitted.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from ..inference.conditioner import FLANK_SMOOTHING_S, POWER_SMOOTHING_S
from ..model.oscillators import Conditioning
from .labels import CLEAR_RIPPLE_Z
from .offline_ripples import runs
from .whitening import smoothed

_EDGE, _ORDER = 1.16, 5  # of the high-pass: times the ripple band's upper edge
_CALM_QUANTILE, _CALM_SHARE, _CALM_MARGIN_S = 0.99, 0.8, 0.02
_LEAST_POWER = 0.03  # a channel; where a low-pass has emptied the flank, ripples leak into it
# How much the flank may grow, as a share of the band's growth.
_RIPPLE_QUANTILE, _MARGIN, _SHARES, _USUAL_SHARE = 0.75, 2.4, (0.2, 1.2), 0.6


def with_flank(
    conditioning: Conditioning,
    white: NDArray[np.float64],
    power: NDArray[np.float64],
    z: NDArray[np.float64],
    rate_hz: float,
    band_hz: tuple[float, float],
) -> Conditioning:
    """From the results of `fit_conditioning` and the offline ripple score `z`."""
    if _EDGE * band_hz[1] > 0.4 * rate_hz:
        return conditioning
    sections = signal.butter(_ORDER, _EDGE * band_hz[1], "highpass", fs=rate_hz, output="sos")
    taps = signal.sosfilt(sections, signal.unit_impulse(conditioning.envelope.shape[1]))
    flank = (signal.lfilter(taps, 1, np.nan_to_num(white), axis=0) ** 2).sum(1)
    calm = ndimage.minimum_filter1d(z < 2, 2 * round(_CALM_MARGIN_S * rate_hz) + 1)
    least = _LEAST_POWER * white.shape[1]
    usual = max(np.median(smoothed(flank, POWER_SMOOTHING_S, rate_hz)[calm]), least)
    highest = np.quantile(smoothed(flank, FLANK_SMOOTHING_S, rate_hz)[calm], _CALM_QUANTILE)
    limit = max(_CALM_SHARE * highest, 2 * least)

    per_band = usual / conditioning.band_power.sum()  # where both grow alike
    ripples = (slice(*run) for run in runs(z > 2) if z[slice(*run)].max() > CLEAR_RIPPLE_Z)
    shares = np.array([flank[steps].sum() / power[steps].sum() for steps in ripples]) / per_band
    shares = shares[shares < 1]
    share = _USUAL_SHARE
    if len(shares) >= 3:
        share = np.clip(_MARGIN * np.quantile(shares, _RIPPLE_QUANTILE), *_SHARES)
    return replace(
        conditioning, flank=taps / np.sqrt(limit), flank_per_band=float(share * per_band / limit)
    )
