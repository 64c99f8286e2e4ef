"""Made-up LFP with ripples, and a model of it."""

import functools

import numpy as np
from scipy import signal

from oe_replay_plugin._features import Features
from tests.helpers.models import shared_fit

RATE_HZ = 1500.0


def background(seconds, seed, channels=2, rate_hz=RATE_HZ):
    white = np.random.default_rng(seed).normal(0, 12, (round(seconds * rate_hz), channels))
    return signal.lfilter([1], [1, -0.95], white, axis=0)


def with_ripples(lfp, peaks_uv=(140, -90), hertz=190, rate_hz=RATE_HZ):
    """One of 60 ms at each whole second from the first on."""
    lfp, length = lfp.copy(), round(0.06 * rate_hz)
    ripple = np.hanning(length) * np.cos(2 * np.pi * hertz * np.arange(length) / rate_hz)
    for start in range(round(rate_hz), len(lfp) - length, round(rate_hz)):
        lfp[start : start + length] += np.outer(ripple, peaks_uv)
    return lfp


@functools.cache
def model():
    return shared_fit(Features(with_ripples(background(20, 0))))
