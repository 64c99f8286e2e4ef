"""How the default design of model version 2 fitted the LFP.

`fit` does not call this. It stays because its names are released.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from oe_replay_plugin._fitting.labels import CLEAR_RIPPLE_Z
from oe_replay_plugin._fitting.running_mean import smoothed
from oe_replay_plugin._frontend.lfp.conditioner import HUM_TRACKING_S, POWER_SMOOTHING_S
from oe_replay_plugin._frontend.lfp.older_models import FLANK_SMOOTHING_S
from oe_replay_plugin._model.oscillators import Conditioning, LfpModel, Oscillators
from oe_replay_plugin._model.replay_model import Switching

from .offline_ripples import analytic_band, runs
from .oscillator_em import OscillatorFit, cut_pieces, first_guess, fit_oscillators, strongest_pieces
from .ripple_survey import hum_harmonics, without_hum
from .whitening import SPECTRUM_POINTS, filter_channels, whitening_filters

LENGTH_S = 0.012
ENVELOPE_S, ENVELOPE_LAG_S = 0.024, 0.002
ADAPTATION_S = 30.0
# Gamma and spikes make the ripple band's flanks heavy-tailed, so they are taken to be louder than
# they are on average. The floor, relative to the band, keeps out what a low-pass removed.
LOW_FLANK = 3.0
HIGH_FLANK = 3.0
FLOOR = 0.02


def fit_conditioning(
    lfp: NDArray[np.floating], calm: NDArray[np.bool_], rate_hz: float, band_hz: tuple[float, float]
) -> tuple[Conditioning, NDArray[np.float64], NDArray[np.float64]]:
    """Also the conditioned LFP, and (samples,) the causal ripple-band power over all channels.

    In the ripple band, the conditioned background has the level of unit white noise.
    `lfp` is (samples, channels) with NaN where it is missing; `calm` marks its background.
    """
    known = np.isfinite(lfp).all(1)
    clean = without_hum(lfp, known, rate_hz, HUM_TRACKING_S)

    pieces = cut_pieces(clean, runs(calm), round(0.17 * rate_hz), 1000)
    frequency_hz, density = signal.periodogram(
        pieces, rate_hz, "blackmanharris", SPECTRUM_POINTS, axis=0
    )
    density = density.mean(1) * rate_hz / 2
    low, high = frequency_hz < 0.97 * band_hz[0], frequency_hz > band_hz[1]
    level = density[np.searchsorted(frequency_hz, 1.1 * band_hz[0])]
    assumed = (
        density * np.select([low, high], [LOW_FLANK, HIGH_FLANK], 1.0)[:, None] + FLOOR * level
    )
    taps = whitening_filters(density, assumed, ~(low | high), round(LENGTH_S * rate_hz))

    white = filter_channels(taps, clean)
    envelope = np.array(
        [
            _envelope_filter(own, analytic_band(raw, rate_hz, band_hz), known, rate_hz)
            for own, raw in zip(white.T, clean.T, strict=True)
        ]
    )
    power = abs(filter_channels(envelope @ [1, 1j], white)) ** 2
    median = np.median(smoothed(power, POWER_SMOOTHING_S, rate_hz)[known], 0)
    white[~known] = np.nan
    conditioning = Conditioning(taps, envelope, median, hum_harmonics(rate_hz), ADAPTATION_S)
    return conditioning, white, power.sum(1)


def _envelope_filter(
    white: NDArray[np.float64],
    band: NDArray[np.complex128],
    known: NDArray[np.bool_],
    rate_hz: float,
) -> NDArray[np.float64]:
    """(taps, 2) the least-squares estimate, from the past alone, of the band a moment ago."""
    length, lag = round(ENVELOPE_S * rate_hz), round(ENVELOPE_LAG_S * rate_hz)
    steps = np.flatnonzero(ndimage.minimum_filter1d(known, 4 * length, mode="constant"))
    steps = steps[:: -(-len(steps) // 100_000)]
    past = white[steps[:, None] - np.arange(length)]
    # Each stretch counts alike whatever its size, so that a few artefacts cannot shape the filter.
    weighted = past.T / (np.mean(past**2, 1) + 1)
    target = np.column_stack([band[steps - lag].real, band[steps - lag].imag])
    return np.linalg.solve(weighted @ past + 1e-3 * len(steps) * np.eye(length), weighted @ target)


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


ITERATIONS = 30
ONSET_PROBABILITY = 1e-5
REGIMES = ("background", "ripple", "large ripple", "no ripple", "noise", "common")
BACKGROUND, RIPPLE, LARGE, NO_RIPPLE, NOISE, COMMON = range(len(REGIMES))
LOUD = NOISE  # under the ceiling, one regime serves for noise of any size

# The ripple band's power counts for a ripple above this share of a quantile of the background's.
# One step's evidence is bounded, so that the oscillators have time to recognise an artefact.
_BAND_SHARE, _BAND_QUANTILE, _BAND_SLOPE = 0.9, 0.995, 0.6
_RIPPLE_LIMITS, _NOISE_LIMITS = (-1.3, 5.5), (-0.1, 5.5)
_CEILING, _FITTED_POWER = 2.0, 0.6  # mean squares, where unit white noise has 1
_OSCILLATOR_WEIGHT = 0.9
_BAND, _COMMON = (0.25, 0.36), (0.5, 0.75)  # centre and width, as shares of the ripple band
_BUMP = (0.42, 0.09)  # the same, as shares of its lower edge
_IDLE = 1e-4  # an oscillator's drive where it is not wanted


def fit_robust_lfp(
    lfp: NDArray[np.floating],
    z: NDArray[np.float64],
    rate_hz: float,
    band_hz: tuple[float, float],
    counts: tuple[int, ...],
    advance: Callable[[], object],
) -> tuple[LfpModel, dict[int, OscillatorFit]]:
    """The model with the least AIC among these numbers of oscillators, and each one's fit.

    `lfp` is (samples, channels), and `z` its offline ripple score, NaN where it is missing.
    """
    conditioning, white, power = fit_conditioning(lfp, z < 2, rate_hz, band_hz)
    conditioning = with_flank(conditioning, white, power, z, rate_hz, band_hz)
    channels, (low_hz, high_hz), width_hz = lfp.shape[1], band_hz, band_hz[1] - band_hz[0]
    noise: NDArray[Any] = 0.98 * np.corrcoef(white[z < 2].T) + 0.02 * np.eye(channels)
    cores = strongest_pieces(white, z, (3.0, 2.0, 1.0), round(0.02 * rate_hz), 2000)

    def band_count(count: int) -> int:
        return min(channels, max(count, 3) - 2)

    fits = {}
    for count in counts:
        fitted = max(count, 3) - 1 - band_count(count)
        start_hz = low_hz + 0.7 * width_hz * (np.arange(fitted) + 0.5) / fitted
        start = first_guess(cores, rate_hz, start_hz, np.full(fitted, 0.4 * width_hz))
        limits_hz = np.tile([0.9 * low_hz, high_hz], (fitted, 1))
        fits[count] = fit_oscillators(cores, rate_hz, start, ITERATIONS, limits_hz, advance)
    count = min(fits, key=lambda count: fits[count].aic)
    # A core is too short to show that a ripple ends, so damping is bounded.
    own, most = fits[count].oscillators, np.exp(-np.pi * 0.15 * width_hz / rate_hz)
    own = replace(own, damping=np.minimum(own.damping, most))
    own_power = np.mean(own.loadings**2 @ own.stationary_variance.repeat(2))
    own = replace(own, variance=own.variance * _FITTED_POWER / own_power)

    in_band, common = (
        _common(conditioning, low_hz + centre * width_hz, width * width_hz, rate_hz)
        for centre, width in (_BAND, _COMMON)
    )
    band = _along_background(in_band, noise, band_count(count))

    def regime(noise: NDArray[np.float64], *drives: float) -> Oscillators:
        return _joined((band, own, common), drives, noise)

    regimes, limits = zip(
        (regime(noise, _IDLE, _IDLE, _IDLE), (0.0, 0.0)),
        (regime(noise, 7.5, _IDLE, _IDLE), _RIPPLE_LIMITS),
        (regime(0.85 * noise, 6.0, 1.0, _IDLE), _RIPPLE_LIMITS),
        (regime(noise, _IDLE, _IDLE, _IDLE), (0.0, 0.0)),
        (regime(7 * noise, _IDLE, _IDLE, _IDLE), _NOISE_LIMITS),
        (regime(0.6 * noise + 0.3 * in_band.noise, _IDLE, _IDLE, 10.0), _NOISE_LIMITS),
        strict=True,
    )
    model = LfpModel(
        channels=tuple(range(channels)),
        regimes=regimes,
        conditioning=replace(conditioning, ceiling=_CEILING),
        weight=_OSCILLATOR_WEIGHT,
        band_level=_BAND_SHARE * float(np.quantile(power[z < 2], _BAND_QUANTILE)),
        band_slope=_BAND_SLOPE,
        band_limits=limits,
    )
    return model, fits


def with_common_below_band(
    model: LfpModel, rate_hz: float, band_hz: tuple[float, float]
) -> LfpModel:
    """For ripples that are alike on all channels, which the common regime would take.

    That regime then explains broadband noise and smooth bumps, and nothing in the band alone.
    """
    bump = _common(model.conditioning, _BUMP[0] * band_hz[0], _BUMP[1] * band_hz[0], rate_hz)
    alike = _common(model.conditioning, float(np.mean(band_hz)), 1.0, rate_hz).noise
    regimes = []
    for index, old in enumerate(model.regimes):
        rest = Oscillators(
            old.frequency_hz[:-1],
            old.damping[:-1],
            old.variance[:-1],
            old.loadings[:, :-2],
            old.noise,
        )
        drive, noise = _IDLE, old.noise
        if index == COMMON:
            drive, noise = 4.0, 0.8 * model.regimes[BACKGROUND].noise + 1.5 * alike
        regimes.append(_joined((rest, bump), (1.0, drive), noise))
    return replace(model, regimes=tuple(regimes))


def _common(
    conditioning: Conditioning, centre_hz: float, width_hz: float, rate_hz: float
) -> Oscillators:
    """An oscillator with a peak density of 1, and white noise, alike on all raw channels."""
    taps, damping = conditioning.whitening, np.exp(-np.pi * width_hz / rate_hz)
    response = taps @ np.exp(-2j * np.pi * centre_hz / rate_hz * np.arange(taps.shape[1]))
    response /= np.sqrt(np.mean(abs(response) ** 2))
    return Oscillators(
        np.array([centre_hz]),
        np.array([damping]),
        np.array([2 * (1 - damping) ** 2]),
        np.column_stack([response.real, -response.imag]),
        np.outer(abs(response), abs(response)) + 0.03 * np.eye(len(taps)),
    )


def _along_background(one: Oscillators, noise: NDArray[np.float64], count: int) -> Oscillators:
    """Copies of a `_common` oscillator, along the background's main directions instead."""
    sizes = np.hypot(*one.loadings.T)
    # With this covariance, weak evidence is the channels' band power in µV², added up.
    powers, directions = np.linalg.eigh(noise * (sizes.mean() / sizes) ** 2 @ noise)
    return Oscillators(
        one.frequency_hz.repeat(count),
        one.damping.repeat(count),
        one.variance * powers[::-1][:count],
        np.kron(directions[:, ::-1][:, :count], [1.0, 0.0]),
        noise,
    )


def _joined(
    parts: tuple[Oscillators, ...], drives: tuple[float, ...], noise: NDArray[np.float64]
) -> Oscillators:
    """The oscillators of all parts, each part's driven so many times as hard."""
    return Oscillators(
        np.concatenate([part.frequency_hz for part in parts]),
        np.concatenate([part.damping for part in parts]),
        np.concatenate([part.variance * drive for part, drive in zip(parts, drives, strict=True)]),
        np.hstack([part.loadings for part in parts]),
        noise,
    )


def for_coherent_ripples(switching: Switching) -> Switching:
    """With the common regime much rarer, so that it does not take ripples alike on all channels."""
    moves, quiet = switching.transition.copy(), np.arange(NOISE)
    moves[:, quiet, quiet] += 0.99 * moves[:, quiet, COMMON]
    moves[:, quiet, COMMON] *= 0.01
    return replace(switching, transition=moves)


def reweighed(switching: Switching, ripple_factor: float, no_ripple_factor: float) -> Switching:
    """With each way into a ripple, and into replay without one, so many times as likely."""
    moves, calm = switching.transition.copy(), [BACKGROUND, NOISE, COMMON]
    moves[:, calm, RIPPLE:NO_RIPPLE] *= ripple_factor
    moves[:, calm, NO_RIPPLE] *= no_ripple_factor
    moves[:, NO_RIPPLE, RIPPLE:NO_RIPPLE] *= ripple_factor / no_ripple_factor
    for chances in moves:
        np.fill_diagonal(chances, chances.diagonal() + 1 - chances.sum(1))
    return replace(switching, transition=moves)


def robust_switching(onset: float, stay: float, running_factor: float) -> Switching:
    """`onset` is for a ripple, and as much again for replay without one.

    While the animal runs, both are multiplied by `running_factor`.
    """
    moves = np.zeros((2, len(REGIMES), len(REGIMES)))
    for chances, start in zip(moves, (onset, onset * running_factor), strict=True):
        start = min(start, 0.2)
        chances[BACKGROUND, [RIPPLE, LARGE, NO_RIPPLE]] = start, start / 8, start
        chances[BACKGROUND, [NOISE, COMMON]] = 4e-6, 4e-5
        chances[RIPPLE, [BACKGROUND, LARGE, NO_RIPPLE]] = 0.04, 0.003, 0.004
        chances[LARGE, [BACKGROUND, RIPPLE, NO_RIPPLE]] = 0.002, 0.02, 0.002
        chances[NO_RIPPLE, [BACKGROUND, RIPPLE, LARGE]] = min(1 - stay, 0.9), 0.003, 3e-5
        chances[RIPPLE:NOISE, NOISE:] = 4e-5
        chances[NOISE:, BACKGROUND] = chances[NOISE:, NOISE:] = 0.01
        chances[NOISE:, [RIPPLE, LARGE, NO_RIPPLE]] = start / 10, start / 10, start
        np.fill_diagonal(chances, 0)
        np.fill_diagonal(chances, 1 - chances.sum(1))
    return Switching(
        REGIMES, tuple(RIPPLE <= index < NOISE for index in range(len(REGIMES))), moves
    )
