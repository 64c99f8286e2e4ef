"""Maximum likelihood for one regime's oscillators, by expectation-maximisation.

The data are pieces of equal length, each of which starts from the same fixed prior. The Kalman
covariances are then the same for every piece, so all the pieces are smoothed at once, exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from oe_replay_plugin._model.oscillators import Oscillators

from .offline_ripples import runs

MOST_DAMPING = 0.9995
_CONVERGED = 2e-6  # gain in log likelihood for each sample
_ENOUGH_PIECES = 10


@dataclass(frozen=True)
class OscillatorFit:
    """`log_likelihoods` has one value for each accepted iteration."""

    oscillators: Oscillators
    log_likelihoods: tuple[float, ...]
    parameters: int

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.log_likelihoods[-1]

    def __add__(self, other: "OscillatorFit") -> "OscillatorFit":
        """Two fits to separate data as one, of which the other's was climbed second."""
        first = [value + other.log_likelihoods[0] for value in self.log_likelihoods]
        second = [value + self.log_likelihoods[-1] for value in other.log_likelihoods[1:]]
        return OscillatorFit(
            other.oscillators, (*first, *second), self.parameters + other.parameters
        )


@dataclass(frozen=True)
class Moments:
    """Expected sums of products, where z is a state, z' the one before, and y a sample."""

    log_likelihood: float
    earlier: NDArray[np.float64]  # z' z'
    later: NDArray[np.float64]  # z z, where there is a z'
    lagged: NDArray[np.float64]  # z z'
    every: NDArray[np.float64]  # z z
    observed: NDArray[np.float64]  # y z

    @property
    def turn(self) -> NDArray[np.complex128]:
        """(oscillators,) z times the conjugate of z', with each pair as a complex number."""
        across = (np.diag(self.lagged, -1) - np.diag(self.lagged, 1))[::2]
        return np.asarray(pair_traces(self.lagged) + 1j * across, np.complex128)


def pair_traces(matrix: NDArray[np.float64]) -> NDArray[np.float64]:
    """(oscillators,) the trace of each 2 x 2 block on the diagonal."""
    return np.diag(matrix).reshape(-1, 2).sum(1)


def cut_pieces(
    signal: NDArray[np.floating], runs: NDArray[np.int64], length: int, most: int
) -> NDArray[np.float64]:
    """(length, pieces, channels) from runs (n, 2) of signal's samples, spread evenly over them."""
    starts = [start for first, stop in runs for start in range(first, stop - length + 1, length)]
    chosen = np.array(starts, int)[:: max(1, -(-len(starts) // most))]
    pieces = signal[np.arange(length)[:, None] + chosen].astype(np.float64)
    return pieces[:, np.isfinite(pieces).all((0, 2))]


def strongest_pieces(
    signal: NDArray[np.floating],
    z: NDArray[np.float64],
    thresholds: tuple[float, ...],
    length: int,
    most: int,
) -> NDArray[np.float64]:
    """`cut_pieces` where `z` is above the first threshold that gives enough, or else anywhere."""
    for threshold in (*thresholds, -np.inf):
        pieces = cut_pieces(signal, runs(z > threshold), length, most)
        if pieces.shape[1] >= _ENOUGH_PIECES:
            break
    return pieces


def expect(
    model: Oscillators, pieces: NDArray[np.float64], rate_hz: float, prior_variance: float
) -> Moments:
    """The E step: a Kalman filter and a Rauch-Tung-Striebel smoother over all the pieces."""
    length, count, channels = pieces.shape
    move, loadings = model.transition(rate_hz), model.loadings
    size, drive = len(move), np.diag(model.variance.repeat(2))
    predicted, filtered = np.empty((2, length, size, size))
    gains, spreads = np.empty((length, size, channels)), np.empty((length, channels, channels))
    covariance = prior_variance * np.eye(size)
    for step in range(length):
        predicted[step], seen = covariance, loadings @ covariance
        spreads[step] = seen @ loadings.T + model.noise
        gains[step] = np.linalg.solve(spreads[step], seen).T
        covariance = covariance - gains[step] @ seen
        filtered[step] = covariance = (covariance + covariance.T) / 2
        covariance = move @ covariance @ move.T + drive
    means, forecasts = np.zeros((2, length + 1, count, size))
    errors = np.empty_like(pieces)
    for step in range(length):
        errors[step] = pieces[step] - forecasts[step] @ loadings.T
        means[step] = forecasts[step] + errors[step] @ gains[step].T
        forecasts[step + 1] = means[step] @ move.T
    distance = np.sum(errors @ np.linalg.inv(spreads) * errors)
    log_volume = count * np.linalg.slogdet(2 * np.pi * spreads)[1].sum()

    back = np.linalg.solve(predicted[1:], move @ filtered[:-1])  # the smoother's gains, transposed
    smoothed, means = filtered.copy(), means[:-1]
    for step in range(length - 2, -1, -1):
        means[step] += (means[step + 1] - forecasts[step + 1]) @ back[step]
        smoothed[step] += back[step].T @ (smoothed[step + 1] - predicted[step + 1]) @ back[step]
    flat = means.reshape(-1, size)
    every = flat.T @ flat + count * smoothed.sum(0)
    return Moments(
        log_likelihood=float(-0.5 * (distance + log_volume)),
        earlier=every - means[-1].T @ means[-1] - count * smoothed[-1],
        later=every - means[0].T @ means[0] - count * smoothed[0],
        lagged=flat[count:].T @ flat[:-count] + count * (smoothed[1:] @ back).sum(0),
        every=every,
        observed=pieces.reshape(-1, channels).T @ flat,
    )


def maximise(
    moments: Moments, pieces: NDArray[np.float64], rate_hz: float, limits_hz: NDArray[np.float64]
) -> Oscillators:
    """The M step, with each frequency held within its row of limits_hz (oscillators, 2)."""
    length, count, _ = pieces.shape
    turn, earlier = moments.turn, pair_traces(moments.earlier)
    frequency_hz = np.clip(np.angle(turn) * rate_hz / (2 * np.pi), *limits_hz.T)
    along = (turn * np.exp(-2j * np.pi * frequency_hz / rate_hz)).real
    damping = np.clip(along / earlier, 0, MOST_DAMPING)
    residue = pair_traces(moments.later) - 2 * damping * along + damping**2 * earlier
    loadings = np.asarray(np.linalg.solve(moments.every, moments.observed.T).T, np.float64)
    power = np.mean(pieces**2, (0, 1))
    noise = power - np.sum(loadings * moments.observed, 1) / (length * count)
    return Oscillators(
        frequency_hz,
        damping,
        np.maximum(residue / (2 * (length - 1) * count), 1e-12 * power.mean()),
        loadings,
        np.diag(np.maximum(noise, 1e-7 * power)),
    )


def fit_oscillators(
    pieces: NDArray[np.float64],
    rate_hz: float,
    start: Oscillators,
    iterations: int = 100,
    limits_hz: NDArray[np.float64] | None = None,
    advance: Callable[[], object] = lambda: None,
) -> OscillatorFit:
    """Climb from `start`, calling `advance` after each iteration.

    Each step is stretched while that pays (Salakhutdinov and Roweis, 2003); one that would lower
    the likelihood is replaced by the plain EM step.
    """
    if limits_hz is None:
        limits_hz = np.tile([0.0, rate_hz / 2], (len(start.damping), 1))
    prior = float(np.mean(pieces**2))
    model, moments, stretch = start, expect(start, pieces, rate_hz, prior), 1.0
    history = [moments.log_likelihood]
    for _ in range(iterations):
        plain = maximise(moments, pieces, rate_hz, limits_hz)
        model = _stretched(model, plain, stretch, limits_hz)
        moments, stretch = expect(model, pieces, rate_hz, prior), min(1.6 * stretch, 30.0)
        if not moments.log_likelihood >= history[-1]:
            model, moments, stretch = plain, expect(plain, pieces, rate_hz, prior), 1.0
        history.append(moments.log_likelihood)
        advance()
        if len(history) > 8 and history[-1] - history[-8] < 7 * _CONVERGED * pieces[..., 0].size:
            break
    channels = pieces.shape[2]
    return OscillatorFit(model, tuple(history), len(model.damping) * (2 * channels + 1) + channels)


def _stretched(
    old: Oscillators, new: Oscillators, factor: float, limits_hz: NDArray[np.float64]
) -> Oscillators:
    def scaled(before: NDArray[np.float64], after: NDArray[np.float64]) -> NDArray[np.float64]:
        return after * np.clip((after / before) ** (factor - 1), 0.2, 5)

    return Oscillators(
        np.clip(old.frequency_hz + factor * (new.frequency_hz - old.frequency_hz), *limits_hz.T),
        np.clip(1 - scaled(1 - old.damping, 1 - new.damping), 0, MOST_DAMPING),
        scaled(old.variance, new.variance),
        old.loadings + factor * (new.loadings - old.loadings),
        np.diag(scaled(np.diag(old.noise), np.diag(new.noise))),
    )


def first_guess(
    pieces: NDArray[np.float64],
    rate_hz: float,
    frequency_hz: NDArray[np.float64],
    width_hz: NDArray[np.float64],
) -> Oscillators:
    """Oscillators at these frequencies, each along a main direction of the cross-spectrum there.

    Those that lie within each other's width take successive directions.
    """
    length, _, channels = pieces.shape
    window = np.hanning(length + 2)[1:-1]
    spectra = np.fft.rfft((pieces - pieces.mean(0)) * window[:, None, None], 4 * length, axis=0)
    spectra /= np.sqrt(pieces.shape[1] * np.sum(window**2))
    damping = np.exp(-np.pi * width_hz / rate_hz)
    loadings, variance = np.zeros((channels, len(damping), 2)), np.zeros(len(damping))
    for index, hertz in enumerate(frequency_hz):
        there = spectra[min(round(hertz / rate_hz * 4 * length), len(spectra) - 1)]
        powers, directions = linalg.eigh(there.T @ there.conj())
        rank = -1 - np.sum(abs(frequency_hz[:index] - hertz) < width_hz[index] / 2) % channels
        loadings[:, index] = np.column_stack([directions[:, rank].real, -directions[:, rank].imag])
        variance[index] = max(powers[rank], 1e-6 * powers[-1]) * (1 - damping[index]) ** 2
    noise = np.mean(np.sum(abs(spectra[-len(spectra) // 4 :]) ** 2, 1), 0)
    return Oscillators(
        frequency_hz, damping, variance, loadings.reshape(channels, -1), np.diag(noise)
    )


def anchored(model: Oscillators) -> Oscillators:
    """The same model with the paper's loadings of (1, 0) on the first channel, where it can be."""
    loadings = model.loadings[:, ::2] + 1j * model.loadings[:, 1::2]
    first = np.argmax(abs(loadings) > 1e-3 * abs(loadings).max(0), axis=0)
    anchor = loadings[first, np.arange(loadings.shape[1])]
    loadings = loadings / anchor
    pairs = np.stack([loadings.real, loadings.imag], -1).reshape(len(loadings), -1)
    return replace(model, variance=model.variance * abs(anchor) ** 2, loadings=pairs)
