"""The default LFP model: ripples and artefacts as regimes on one conditioned background.

Every regime has the same oscillators and differs in how hard it drives them:

- "band" oscillators fill the ripple band along the background's own main directions.
- "fitted" oscillators are found by EM in the cores of this animal's ripples.
- the "common" oscillator is alike on every channel, as muscle noise on the reference is.

They see a signal that is turned down to a ceiling, so they judge its shape and serve for ripples
and artefacts of any size. Its size counts through the causal estimate of the band's power.
The fixed numbers were found by a search on real ripples, real chewing and made-up artefacts.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.oscillators import Conditioning, LfpModel, Oscillators
from ..model.replay_model import Switching
from .flank import with_flank
from .offline_ripples import runs
from .oscillator_em import OscillatorFit, cut_pieces, first_guess, fit_oscillators
from .whitening import fit_conditioning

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
    cores = _ripple_cores(white, z, rate_hz)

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


def _ripple_cores(
    white: NDArray[np.float64], z: NDArray[np.float64], rate_hz: float
) -> NDArray[np.float64]:
    """Pieces of 20 ms from the strongest ripples, or from the nearest thing that there is."""
    for threshold in (3.0, 2.0, 1.0, -np.inf):
        cores = cut_pieces(white, runs(z > threshold), round(0.02 * rate_hz), 2000)
        if cores.shape[1] >= 10:
            break
    return cores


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
