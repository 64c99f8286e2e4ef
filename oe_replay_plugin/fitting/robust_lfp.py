"""The default LFP model: ripples and artefacts as regimes on one conditioned background.

Every regime has the same oscillators and differs in how hard it drives them:

- "band" oscillators fill the ripple band along the background's own main directions.
- "fitted" oscillators are found by EM in the cores of this animal's ripples.
- the "common" oscillator is alike on every channel, as muscle noise on the reference is.

Whether anything is happening is told mostly by the causal estimate of the band's power. Whether it
is a ripple or an artefact is told by the oscillators alone.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model.oscillators import LfpModel, Oscillators
from ..model.replay_model import Switching
from .offline_ripples import runs
from .oscillator_em import OscillatorFit, cut_pieces, first_guess, fit_oscillators
from .whitening import fit_conditioning

ITERATIONS = 30
ONSET_PROBABILITY = 1e-5
REGIMES = ("background", "ripple", "large ripple", "no ripple", "noise", "loud noise", "common")
BACKGROUND, RIPPLE, LARGE, NO_RIPPLE, NOISE, LOUD, COMMON = range(len(REGIMES))

# The ripple band's power counts for a ripple above this quantile of the background's. One step's
# evidence is bounded, so that the oscillators have a few steps in which to recognise an artefact.
_BAND_QUANTILE, _BAND_SLOPE, _LEAST_EVIDENCE, _MOST_EVIDENCE = 0.995, 2.0, -1.0, 3.0
_OSCILLATOR_WEIGHT = 0.25  # real LFP is far from Gaussian, so its likelihood is tempered
_CENTRE, _WIDTH = 0.25, 0.5  # of the band oscillators, as shares of the ripple band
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
    channels, width_hz = lfp.shape[1], band_hz[1] - band_hz[0]
    noise: NDArray[Any] = 0.98 * np.corrcoef(white[z < 2].T) + 0.02 * np.eye(channels)
    cores = _ripple_cores(white, z, rate_hz)

    def band_count(count: int) -> int:
        return min(channels, max(count, 3) - 2)

    fits = {}
    for count in counts:
        fitted = max(count, 3) - 1 - band_count(count)
        start_hz = band_hz[0] + 0.7 * width_hz * (np.arange(fitted) + 0.5) / fitted
        start = first_guess(cores, rate_hz, start_hz, np.full(fitted, 0.4 * width_hz))
        limits_hz = np.tile([0.9 * band_hz[0], band_hz[1]], (fitted, 1))
        fits[count] = fit_oscillators(cores, rate_hz, start, ITERATIONS, limits_hz, advance)
    count = min(fits, key=lambda count: fits[count].aic)
    ripple, bands = fits[count].oscillators, band_count(count)
    # A core is too short to show that a ripple ends, so damping is bounded and power is matched.
    damping = np.minimum(ripple.damping, np.exp(-np.pi * 0.15 * width_hz / rate_hz))
    fitted_variance = ripple.variance * np.mean(cores**2) / _power(replace(ripple, damping=damping))

    centre_hz = band_hz[0] + _CENTRE * width_hz
    taps = conditioning.whitening
    response = taps @ np.exp(-2j * np.pi * centre_hz / rate_hz * np.arange(taps.shape[1]))
    response /= np.sqrt(np.mean(abs(response) ** 2))
    # With this covariance, weak evidence is the channels' band power in µV², added up.
    weights = (abs(response).mean() / abs(response)) ** 2
    powers, directions = np.linalg.eigh(noise * weights @ noise)
    powers, directions = powers[::-1][:bands], directions[:, ::-1][:, :bands]
    band_damping = np.exp(-np.pi * _WIDTH * width_hz / rate_hz)
    unit = 2 * (1 - band_damping) ** 2  # the drive that puts a density of 1 at the peak
    shared = Oscillators(
        np.concatenate([[centre_hz] * bands, ripple.frequency_hz, [centre_hz]]),
        np.concatenate([[band_damping] * bands, damping, [band_damping]]),
        np.concatenate([powers * unit, fitted_variance, [unit]]),
        np.column_stack(
            [np.kron(directions, [1, 0]), ripple.loadings, response.real, -response.imag]
        ),
        noise,
    )

    def regime(
        noise: NDArray[np.float64],
        band: float = _IDLE,
        fitted: float = _IDLE**2,
        common: float = _IDLE,
    ) -> Oscillators:
        drive = np.repeat([band, fitted, common], [bands, len(damping), 1])
        return replace(shared, variance=shared.variance * drive, noise=noise)

    alike = np.outer(abs(response), abs(response)) + 0.03 * np.eye(channels)
    # Large ripples bring the broadband power of their spikes with them.
    spiking = np.clip(np.diag(ripple.noise).mean(), 1, 4) if np.mean(cores**2) > 6 else 1
    ripple_limits, noise_limits = (_LEAST_EVIDENCE, _MOST_EVIDENCE), (0.0, _MOST_EVIDENCE)
    regimes, limits = zip(
        (regime(noise), (0.0, 0.0)),
        (regime(noise, band=4.0), ripple_limits),
        (regime(spiking * noise, band=32.0, fitted=1.0), ripple_limits),
        (regime(noise), (0.0, 0.0)),
        (regime(8 * noise), noise_limits),
        (regime(150 * noise), noise_limits),
        (regime(noise + 3 * alike, common=90.0), noise_limits),
        strict=True,
    )
    level = float(np.quantile(power[z < 2], _BAND_QUANTILE))
    used = tuple(range(channels))
    model = LfpModel(used, regimes, conditioning, _OSCILLATOR_WEIGHT, level, _BAND_SLOPE, limits)
    return model, fits


def _power(model: Oscillators) -> float:
    """The mean over channels of the LFP's variance."""
    driven = model.loadings**2 @ model.stationary_variance.repeat(2)
    return float(np.mean(driven + np.diag(model.noise)))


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


def robust_switching(onset: float, stay: float, running_factor: float) -> Switching:
    """`onset` is for a ripple, and as much again for replay without one.

    While the animal runs, both are multiplied by `running_factor`.
    """
    moves = np.zeros((2, len(REGIMES), len(REGIMES)))
    for chances, start in zip(moves, (onset, onset * running_factor), strict=True):
        start = min(start, 0.2)
        chances[BACKGROUND, [RIPPLE, LARGE, NO_RIPPLE]] = start, start / 5, start
        chances[BACKGROUND, [NOISE, LOUD, COMMON]] = 1e-6, 1e-6, 1e-5
        chances[RIPPLE, [BACKGROUND, LARGE, NO_RIPPLE]] = 0.018, 0.003, 0.002
        chances[LARGE, [BACKGROUND, RIPPLE, NO_RIPPLE]] = 0.002, 0.02, 0.002
        chances[NO_RIPPLE, [BACKGROUND, RIPPLE, LARGE]] = min(1 - stay, 0.9), 0.003, 3e-5
        chances[RIPPLE:NOISE, NOISE:] = 1e-4
        chances[NOISE:, BACKGROUND] = chances[NOISE:, NOISE:] = 0.01
        chances[NOISE:, RIPPLE] = start / 100
        np.fill_diagonal(chances, 0)
        np.fill_diagonal(chances, 1 - chances.sum(1))
    return Switching(
        REGIMES, tuple(RIPPLE <= index < NOISE for index in range(len(REGIMES))), moves
    )
