"""The conditioning that models of version 2 hold, against SciPy's filters."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy import signal

from oe_replay_plugin._fitting.lfp.offline_ripples import ripple_zscore
from oe_replay_plugin._fitting.lfp.version2 import fit_robust_lfp
from oe_replay_plugin._frontend.lfp.conditioner import condition_lfp, make_conditioner

RATE_HZ = 1500.0
RIPPLE = np.hanning(90) * np.sin(2 * np.pi * 190 * np.arange(90) / RATE_HZ)


def background(seconds, seed):
    white = np.random.default_rng(seed).normal(0, 12, (round(seconds * RATE_HZ), 2))
    return signal.lfilter([1], [1, -0.95], white, axis=0)


def old_model():
    lfp = background(20, 0)
    for start in range(1500, len(lfp) - 1500, 1500):
        lfp[start : start + len(RIPPLE)] += RIPPLE[:, None] * [140, -90]
    z = ripple_zscore(lfp, RATE_HZ)
    return fit_robust_lfp(lfp, z, RATE_HZ, (150, 250), (6,), lambda: None)[0]


@numba.njit(_nrt=False)
def run(conditioner, lfp, rows):
    for step in range(len(lfp)):
        rows[step, 0], rows[step, 1] = conditioner.gain[0], conditioner.gain[1]
        condition_lfp(conditioner, lfp[step], True, 0.0, 0.0)
        rows[step, 2], rows[step, 3] = conditioner.output[0], conditioner.output[1]
        rows[step, 4], rows[step, 5] = conditioner.band_evidence, conditioner.broadband


def conditioned(lfp_model, lfp):
    """Each step's gains, output, evidence from the band, and measure of broadband noise."""
    rows = np.zeros((len(lfp), 6))
    run(make_conditioner(lfp_model, RATE_HZ), lfp, rows)
    return rows[:, :2], rows[:, 2:4], rows[:, 4], rows[:, 5]


def through(taps, lfp):
    return np.column_stack([signal.lfilter(t, 1, x) for t, x in zip(taps, lfp.T, strict=True)])


def recent_mean(values, seconds):
    rate = 1 / (seconds * RATE_HZ)
    return signal.lfilter([rate], [1, rate - 1], values)


@pytest.mark.slow
def test_every_output_agrees_with_scipy():
    fitted = old_model()
    settings = replace(fitted.conditioning, hum_hz=np.zeros(0))
    lfp_model, lfp = replace(fitted, conditioning=settings), background(2, 1)
    lfp[1500:1800] += np.random.default_rng(2).normal(0, 80, (300, 2))
    gain, *found = conditioned(lfp_model, lfp)

    white = through(settings.whitening, lfp)
    mean_square = recent_mean(((white * gain) ** 2).mean(1), 0.007)
    output = white * gain * np.sqrt(np.minimum(settings.ceiling / mean_square, 1))[:, None]
    parts = (through(settings.envelope[..., part], white) * gain for part in range(2))
    band = sum((part**2).sum(1) for part in parts)
    flank = ((through([settings.flank] * 2, white) * gain) ** 2).sum(1)
    allowed = recent_mean(1 + settings.flank_per_band * band, 0.004)
    broadband = np.maximum(1 - allowed / recent_mean(flank, 0.004), 0)
    evidence = lfp_model.band_slope * (band / lfp_model.band_level - 1)

    assert mean_square.max() > 4 * settings.ceiling and broadband.max() > 0.5
    for ours, theirs in zip(found, (output, evidence, broadband), strict=True):
        np.testing.assert_allclose(ours[500:], theirs[500:], rtol=1e-6, atol=1e-6)
