"""The paper's LFP model: two regimes, each with its own oscillators, fitted by EM."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._model.oscillators import Conditioning, LfpModel, Oscillators

from .offline_ripples import runs
from .oscillator_ascent import ascend
from .oscillator_em import (
    OscillatorFit,
    anchored,
    cut_pieces,
    first_guess,
    fit_oscillators,
    strongest_pieces,
)

ITERATIONS = 2 * 120  # for both regimes together
_BACKGROUND_PIECE_S, _BACKGROUND_PIECES = 0.1, 300
_RIPPLE_PIECE_S, _RIPPLE_PIECES = 0.026, 1000


def fit_published_lfp(
    lfp: NDArray[np.floating],
    z: NDArray[np.float64],
    rate_hz: float,
    band_hz: tuple[float, float],
    counts: tuple[int, ...],
    advance: Callable[[], object],
) -> tuple[LfpModel, dict[int, OscillatorFit]]:
    """The model with the least AIC among these numbers of oscillators, and each one's fit.

    `lfp` is (samples, channels), and `z` its offline ripple score, NaN where it is missing.
    Each fit adds up both regimes' likelihoods.
    """
    calm = cut_pieces(lfp, runs(z < 1.5), round(_BACKGROUND_PIECE_S * rate_hz), _BACKGROUND_PIECES)
    ripples = strongest_pieces(lfp, z, (1.5, 0.0), round(_RIPPLE_PIECE_S * rate_hz), _RIPPLE_PIECES)
    pairs = {}
    for count in counts:
        background = fit_regime(calm, rate_hz, count, advance)
        # Starting from the background keeps each oscillator's meaning across a switch.
        start = _with_ripple(background.oscillators, ripples, rate_hz, band_hz)
        begun = fit_oscillators(ripples, rate_hz, start, ITERATIONS // 8, None, advance)
        pairs[count] = background, ascend(begun, ripples, rate_hz, 3 * ITERATIONS // 8, advance)
    fits = {count: first + second for count, (first, second) in pairs.items()}
    regimes = tuple(
        anchored(fit.oscillators) for fit in pairs[min(fits, key=lambda c: fits[c].aic)]
    )
    channels = lfp.shape[1]
    return LfpModel(tuple(range(channels)), regimes, Conditioning.none(channels)), fits


def fit_regime(
    pieces: NDArray[np.float64],
    rate_hz: float,
    count: int,
    advance: Callable[[], object] = lambda: None,
) -> OscillatorFit:
    """Try a few spreads of frequencies briefly, and go on from the best."""
    trials = []
    for top_hz in (100.0, 200.0, 0.25 * rate_hz):
        frequency_hz = np.geomspace(7.0, top_hz, count, dtype=np.float64)
        start = first_guess(pieces, rate_hz, frequency_hz, 5 + 0.4 * frequency_hz)
        trials.append(fit_oscillators(pieces, rate_hz, start, ITERATIONS // 16, None, advance))
    best = min(trials, key=lambda fit: fit.aic)
    rest = ITERATIONS // 2 - len(trials) * (ITERATIONS // 16)
    return ascend(best, pieces, rate_hz, rest, advance)


def _with_ripple(
    background: Oscillators,
    ripples: NDArray[np.float64],
    rate_hz: float,
    band_hz: tuple[float, float],
) -> Oscillators:
    """The background, with its oscillator nearest to the ripple band moved into it."""
    width_hz = band_hz[1] - band_hz[0]
    ripple = first_guess(
        ripples, rate_hz, np.array([band_hz[0] + 0.3 * width_hz]), np.array([0.4 * width_hz])
    )
    moved = np.arange(len(background.damping)) == np.argmin(
        abs(background.frequency_hz - ripple.frequency_hz)
    )
    return Oscillators(
        np.where(moved, ripple.frequency_hz, background.frequency_hz),
        np.where(moved, ripple.damping, background.damping),
        np.where(moved, ripple.variance, background.variance),
        np.where(moved.repeat(2), np.tile(ripple.loadings, len(moved)), background.loadings),
        background.noise,
    )
