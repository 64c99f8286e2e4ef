"""A Kalman filter as the textbooks write it, to test ours against."""

import numpy as np
from scipy import linalg

RATE_HZ = 1500.0


def rotation(regime):
    angles = 2 * np.pi * regime.frequency_hz / RATE_HZ
    turns = [[[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in angles]
    return linalg.block_diag(*(regime.damping[:, None, None] * turns))


def kalman_step(regime, mean, covariance, sample):
    """The next mean and covariance, and the sample's density."""
    move, seen = rotation(regime), regime.loadings
    mean, covariance = move @ mean, move @ covariance @ move.T + np.diag(regime.variance.repeat(2))
    spread, error = seen @ covariance @ seen.T + regime.noise, sample - seen @ mean
    inverse = np.linalg.inv(spread)
    gain = covariance @ seen.T @ inverse
    density = np.exp(-error @ inverse @ error / 2) / np.sqrt(np.linalg.det(2 * np.pi * spread))
    return mean + gain @ error, covariance - gain @ seen @ covariance, density
