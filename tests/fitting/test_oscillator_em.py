"""Oscillator fitting, against a textbook Kalman filter and simulated parameters."""

import numpy as np
import pytest

from oe_replay_plugin._fitting.lfp.oscillator_em import anchored, first_guess, fit_oscillators
from oe_replay_plugin._fitting.lfp.published import fit_regime
from oe_replay_plugin._model.oscillators import Oscillators
from tests.helpers.textbook import RATE_HZ, kalman_step, rotation


def true_model(channels):
    rng = np.random.default_rng(channels)
    loadings = rng.uniform(-1, 1, (channels, 6))
    loadings[0] = [1, 0] * 3
    return Oscillators(
        np.array([12.0, 70, 190]),
        np.array([0.98, 0.95, 0.96]),
        np.array([20.0, 12, 6]),
        loadings,
        np.diag(rng.uniform(8, 16, channels)),
    )


def simulated(model, length=100, count=400):
    """(length, count, channels)"""
    rng, move, states = np.random.default_rng(0), rotation(model), []
    state = rng.normal(size=(count, 6)) * np.sqrt(model.variance / (1 - model.damping**2)).repeat(2)
    for _ in range(length):
        state = state @ move.T + rng.normal(size=state.shape) * np.sqrt(model.variance).repeat(2)
        states.append(state)
    noise = rng.normal(size=(length, count, len(model.noise))) * np.sqrt(np.diag(model.noise))
    return np.array(states) @ model.loadings.T + noise


def log_likelihood(model, pieces, prior_variance):
    # Pieces begin with the prior, so the Kalman filter begins one step before it.
    back, total = np.linalg.inv(rotation(model)), 0.0
    before = back @ np.diag(prior_variance - model.variance.repeat(2)) @ back.T
    for piece in pieces.swapaxes(0, 1):
        mean, covariance = np.zeros(len(back)), before
        for sample in piece:
            mean, covariance, density = kalman_step(model, mean, covariance, sample)
            total += np.log(density)
    return total


@pytest.mark.parametrize("channels", [1, 2, 8])
def test_the_reported_likelihood_is_a_kalman_filters(channels):
    truth = true_model(channels)
    pieces = simulated(truth, 60, 5)
    fit = fit_oscillators(pieces, RATE_HZ, truth, iterations=3)
    expected = [log_likelihood(m, pieces, np.mean(pieces**2)) for m in (truth, fit.oscillators)]
    np.testing.assert_allclose(fit.log_likelihoods[::3], expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 2, 8])
def test_the_likelihood_never_falls_and_the_parameters_are_recovered(channels):
    truth = true_model(channels)
    pieces = simulated(truth)
    fit = fit_regime(pieces, RATE_HZ, 3)
    assert np.diff(fit.log_likelihoods).min() >= -1e-6
    found = anchored(fit.oscillators)
    order = np.argsort(found.frequency_hz)
    np.testing.assert_allclose(found.frequency_hz[order], truth.frequency_hz, atol=1.5)
    np.testing.assert_allclose(found.damping[order], truth.damping, atol=0.01)
    np.testing.assert_allclose(found.variance[order], truth.variance, rtol=0.2)
    np.testing.assert_allclose(found.noise, truth.noise, rtol=0.2)
    loadings = found.loadings.reshape(channels, 3, 2)[:, order].reshape(channels, 6)
    np.testing.assert_allclose(loadings, truth.loadings, atol=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_the_likelihood_never_falls_on_other_data_or_within_limits(seed):
    rng = np.random.default_rng(seed)
    pieces = rng.standard_t(3, (40, 30, 1 + seed)).cumsum(0) * 10.0 ** (2 * seed - 3)
    limits_hz = np.array([[2.0, 10], [150, 250]])
    start = first_guess(pieces, RATE_HZ, limits_hz.mean(1), np.array([10.0, 50]))
    fit = fit_oscillators(pieces, RATE_HZ, start, 40, limits_hz)
    assert np.diff(fit.log_likelihoods).min() >= -1e-6
    assert np.all(abs(fit.oscillators.frequency_hz - limits_hz.mean(1)) <= [4, 50])


def test_anchoring_leaves_the_spectrum_as_it_was():
    model = true_model(2)
    turned = Oscillators(
        *(getattr(model, name) for name in ("frequency_hz", "damping", "variance")),
        model.loadings[::-1],
        model.noise,
    )
    hertz = np.arange(1.0, 750)
    np.testing.assert_allclose(
        anchored(turned).spectrum(hertz, RATE_HZ), turned.spectrum(hertz, RATE_HZ)
    )
    np.testing.assert_allclose(anchored(turned).loadings[0], [1, 0] * 3, atol=1e-12)


@pytest.mark.slow
def test_aic_chooses_the_true_number_of_oscillators():
    pieces = simulated(true_model(2), 100, 150)
    aic = {count: fit_regime(pieces, RATE_HZ, count).aic for count in (2, 3, 4)}
    assert min(aic, key=aic.get) == 3, aic
