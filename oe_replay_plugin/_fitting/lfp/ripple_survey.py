"""Whether an LFP holds clear ripples, how large they are, and at what frequency. Not causal.

A z-score finds "ripples" in any signal, since it only ranks. Here a peak of the ripple band's power
is weighed against the power beside the band, and against what Gaussian noise reaches by chance.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from oe_replay_plugin._model.ripple_constants import RIPPLES, RippleConstants

from .offline_ripples import bridged

FEWEST = 3  # ripples, from which anything is estimated
HIGHEST_SHARE = 0.45  # of the sample rate: filters reach no higher
_CHANCE_S = 300.0  # of simulated noise


@dataclass(frozen=True)
class Survey:
    """Attributes:
    lfp: (samples, channels) without hum, and with a line across each gap.
    known: (samples,) false in and beside the gaps.
    peaks: the steps of the typical and the larger ripples; none if there are no clear ripples.
    typical_power: their median, in multiples of the background's power in the band.
    """

    lfp: NDArray[np.float64]
    known: NDArray[np.bool_]
    peaks: NDArray[np.int64]
    typical_power: float

    def pieces(self, values: NDArray[np.generic], length: int) -> NDArray[np.float64]:
        """(length, ripples, channels) of `values` (samples, channels), centred on the peaks."""
        steps = np.arange(length)[:, None] - length // 2 + self.peaks
        return np.asarray(values[steps.clip(0, len(values) - 1)])


def hum_harmonics(rate_hz: float) -> NDArray[np.float64]:
    """The second to the eighth, which lie in and around the ripple band."""
    harmonics = np.unique(np.outer(RIPPLES.mains_hz, np.arange(2, 9)))
    return harmonics[harmonics < HIGHEST_SHARE * rate_hz]


def without_hum(
    lfp: NDArray[np.floating], known: NDArray[np.bool_], rate_hz: float, time_s: float
) -> NDArray[np.float64]:
    """With a line across each gap, and notches of this time constant at `hum_harmonics`."""
    filled = np.column_stack([bridged(channel, known) for channel in lfp.T])
    notches = [
        np.concatenate(signal.iirnotch(hertz, hertz * np.pi * time_s, rate_hz))
        for hertz in hum_harmonics(rate_hz)
    ]
    return signal.sosfilt(notches, filled - filled[0], axis=0) if notches else filled


def survey(
    lfp: NDArray[np.floating],
    rate_hz: float,
    band_hz: tuple[float, float],
    constants: RippleConstants = RIPPLES,
) -> Survey:
    """`lfp` is (samples, channels), NaN where it is missing. Flat channels must be left out."""
    known = np.isfinite(lfp).all(1)
    if known.sum() < rate_hz:
        return Survey(np.zeros(lfp.shape), known, np.zeros(0, np.int64), 0.0)
    clean = without_hum(lfp, known, rate_hz, constants.hum_s)
    known = ndimage.minimum_filter1d(known, round(constants.window_s * rate_hz), mode="constant")
    peaks, evidence, power = _ranked_peaks(clean, known, rate_hz, band_hz, constants)
    if len(peaks) < FEWEST:
        return Survey(clean, known, peaks[:0], 0.0)

    def rank(samples: float) -> int:
        return max(round(constants.chance_per_minute * samples / rate_hz / 60), 2 * FEWEST) - 1

    # Channels that share their noise reach more by chance than independent ones.
    some = _band_passed(clean[known][: round(_CHANCE_S * rate_hz)], rate_hz, band_hz)
    shared = np.atleast_2d(np.corrcoef(np.sign(some).T))
    sizes, directions = np.linalg.eigh(np.sin(np.pi / 2 * np.nan_to_num(shared)))
    noise = np.random.default_rng(0).normal(size=(round(_CHANCE_S * rate_hz), len(sizes)))
    noise = (noise * np.sqrt(sizes.clip(1e-9)) @ directions.T).cumsum(0)
    by_chance = _ranked_peaks(noise, np.ones(len(noise), bool), rate_hz, band_hz, constants)[1]
    evidence = evidence / by_chance[rank(len(noise))]

    clear = evidence > constants.clear_evidence
    if (
        clear.sum() <= rank(known.sum())
        and np.median(evidence[:FEWEST]) < constants.strong_evidence
    ):
        return Survey(clean, known, peaks[:0], 0.0)
    # The typical ripple is the median of those that have at least half its amplitude.
    clear[:FEWEST] = True
    peaks, power = peaks[clear], power[clear]
    typical = float(np.sort(power)[-max(FEWEST, len(power) // 10)])
    while (lower := float(np.median(power[power > typical / 4]))) < typical:
        typical = lower
    return Survey(clean, known, np.sort(peaks[power > typical / 4]), typical)


def background_density(
    found: Survey, length: int, rate_hz: float, window: str, points: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Frequencies, and the density (frequencies, channels) from a median, which events spare."""
    firsts = np.flatnonzero(ndimage.minimum_filter1d(found.known, length + 1, mode="constant"))
    firsts = firsts[:: max(length // 2, len(firsts) // 1000)] - length // 2
    pieces = found.lfp[np.arange(length)[:, None] + firsts]
    hertz, density = signal.periodogram(pieces, rate_hz, window, points, "linear", axis=0)
    return hertz, np.median(density, 1) / np.log(2)


def excess_spectra(
    found: Survey, rate_hz: float, band_hz: tuple[float, float], constants: RippleConstants
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Frequencies in the band, and each ripple's density above the background's at them."""
    length, points = round(constants.window_s * rate_hz), round(rate_hz)
    pieces = found.pieces(found.lfp, length)
    hertz, density = signal.periodogram(pieces, rate_hz, "hann", points, "linear", axis=0)
    usual = background_density(found, length, rate_hz, "hann", points)[1]
    inside = (hertz >= band_hz[0]) & (hertz <= band_hz[1])
    return hertz[inside], (density.sum(2) - usual.sum(1)[:, None])[inside].clip(1e-30)


def animal_band(
    lfp: NDArray[np.floating],
    rate_hz: float,
    usual_hz: tuple[float, float],
    constants: RippleConstants = RIPPLES,
) -> tuple[float, float]:
    """The usual band if it holds three quarters of the clear ripples, or else one around them."""
    if constants.search_band_hz[1] >= HIGHEST_SHARE * rate_hz:
        return usual_hz
    strict = replace(constants, clear_evidence=constants.band_evidence)
    found = survey(lfp, rate_hz, constants.search_band_hz, strict)
    if not len(found.peaks):
        return usual_hz
    hertz, excess = excess_spectra(found, rate_hz, constants.search_band_hz, constants)
    # Weighted as the background falls, so that the skirt of gamma or a sharp wave is no peak.
    peaks_hz = hertz[(excess * hertz[:, None] ** 2).argmax(0)]
    if np.quantile(peaks_hz, 0.25) >= usual_hz[0]:
        return usual_hz
    margins_hz = np.array([-1, 1]) * constants.band_margin_hz
    low, high = 5 * np.round((np.quantile(peaks_hz, [0.1, 0.9]) + margins_hz) / 5)
    band_hz = float(max(low, constants.lowest_hz)), float(min(high, usual_hz[1]))
    return band_hz if len(survey(lfp, rate_hz, band_hz, constants).peaks) else usual_hz


def _band_passed(
    values: NDArray[np.float64], rate_hz: float, band_hz: tuple[float, float]
) -> NDArray[np.float64]:
    """The differences of `values`, in which the LFP's spectrum is nearly flat, in a band."""
    sections = signal.butter(4, band_hz, "bandpass", fs=rate_hz, output="sos")
    return signal.sosfiltfilt(sections, np.diff(values, axis=0, prepend=values[:1]), axis=0)


def _ranked_peaks(
    lfp: NDArray[np.float64],
    known: NDArray[np.bool_],
    rate_hz: float,
    band_hz: tuple[float, float],
    constants: RippleConstants,
) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.float64]]:
    """The steps, evidence and band power of the peaks of evidence, the strongest first."""

    def relative_power(channel: NDArray[np.float64], low: float, high: float) -> NDArray:
        squares = _band_passed(channel, rate_hz, (low, high)) ** 2
        smooth = ndimage.uniform_filter1d(squares, round(constants.window_s * rate_hz))
        return smooth / max(np.median(smooth[known]), 1e-30)

    sides_hz = np.array([constants.below_band, constants.above_band]) * np.c_[list(band_hz)]
    sides_hz = [
        (low, high) for low, high in sides_hz.clip(0, HIGHEST_SHARE * rate_hz) if low < high
    ]
    evidence, power = np.zeros((2, len(lfp)))
    for channel in lfp.T if known.any() else ():
        inside = relative_power(channel, *band_hz)
        beside = np.prod([relative_power(channel, *side).clip(1) for side in sides_hz], 0)
        ratio = (inside / beside ** (1 / len(sides_hz))).clip(1)
        evidence += ratio - 1 - np.log(ratio)  # the log likelihood ratio of two variances
        power += inside / lfp.shape[1]
    peaks = signal.find_peaks(evidence * known, distance=constants.apart_s * rate_hz)[0]
    peaks = peaks[np.argsort(-evidence[peaks])]
    return peaks, evidence[peaks], power[peaks]
