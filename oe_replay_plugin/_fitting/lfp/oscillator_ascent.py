"""The last of the climb, where EM crawls: quasi-Newton steps along the E step's exact gradient.

AIC compares likelihoods to within a few units, and EM can stop hundreds short of the top.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from oe_replay_plugin._model.oscillators import Oscillators

from .oscillator_em import MOST_DAMPING, Moments, OscillatorFit, expect, pair_traces

_REACH = 8.0  # the most that the logarithm of a variance may move


def ascend(
    fit: OscillatorFit,
    pieces: NDArray[np.float64],
    rate_hz: float,
    iterations: int,
    advance: Callable[[], object] = lambda: None,
) -> OscillatorFit:
    """Go on from `fit`, which was made on these pieces, by L-BFGS."""
    start, prior, samples = fit.oscillators, float(np.mean(pieces**2)), pieces[..., 0].size
    count, noise = len(start.damping), np.diag(start.noise)
    cuts = np.cumsum([count, count, count, len(noise)])
    angle = 2 * np.pi * start.frequency_hz / rate_hz
    rest = np.concatenate([np.log(start.variance), np.log(noise), start.loadings.ravel()])
    origin = np.concatenate([angle, start.damping, rest])
    reach = np.where(np.arange(len(rest)) < count + len(noise), _REACH, np.inf)
    lowest = np.concatenate([np.zeros(2 * count), rest - reach])
    highest = np.concatenate([np.repeat([np.pi, MOST_DAMPING], count), rest + reach])
    # Rough standard errors, in which the likelihood is about as steep in every direction.
    width, size = np.sqrt(1 - start.damping**2), np.sqrt(prior / start.stationary_variance)
    errors = [width, width, np.full(count, 2), np.full(len(noise), 8)]
    units = np.concatenate([*errors, np.tile(size.repeat(2) / 2, len(noise))]) / np.sqrt(samples)

    def model_at(point: NDArray[np.float64]) -> Oscillators:
        values = np.clip(origin + units * point, lowest, highest)
        angle, damping, variance, noise, loadings = np.split(values, cuts)
        hertz, loadings = angle * rate_hz / (2 * np.pi), loadings.reshape(len(noise), -1)
        return Oscillators(hertz, damping, np.exp(variance), loadings, np.diag(np.exp(noise)))

    def loss(point: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        model = model_at(point)
        moments = expect(model, pieces, rate_hz, prior)
        return -moments.log_likelihood, -units * _gradient(model, moments, pieces, rate_hz)

    history, points = list(fit.log_likelihoods), [np.zeros(len(origin))]

    def accept(intermediate_result: optimize.OptimizeResult) -> None:
        history.append(-float(intermediate_result.fun))
        points.append(intermediate_result.x.copy())
        advance()

    bounds = optimize.Bounds((lowest - origin) / units, (highest - origin) / units)
    options = {"maxiter": iterations, "maxcor": 40, "ftol": 1e-9}
    optimize.minimize(loss, points[0], jac=True, bounds=bounds, callback=accept, options=options)
    return replace(fit, oscillators=model_at(points[-1]), log_likelihoods=tuple(history))


def _gradient(
    model: Oscillators, moments: Moments, pieces: NDArray[np.float64], rate_hz: float
) -> NDArray[np.float64]:
    """Of the log likelihood, by angle, damping, log variance, log noise and loadings."""
    length, count, _ = pieces.shape
    damping, variance, noise = model.damping, model.variance, np.diag(model.noise)
    turn = moments.turn * np.exp(-2j * np.pi * model.frequency_hz / rate_hz)
    earlier = pair_traces(moments.earlier)
    residue = pair_traces(moments.later) - 2 * damping * turn.real + damping**2 * earlier
    missed = moments.observed - model.loadings @ moments.every
    squares = np.sum(pieces**2, (0, 1)) - np.sum(model.loadings * (moments.observed + missed), 1)
    return np.concatenate(
        [
            damping * turn.imag / variance,
            (turn.real - damping * earlier) / variance,
            residue / (2 * variance) - (length - 1) * count,
            (squares / noise - length * count) / 2,
            (missed / noise[:, None]).ravel(),
        ]
    )
