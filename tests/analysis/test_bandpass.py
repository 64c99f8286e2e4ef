"""The causal band-pass detectors, against pandas' rolling windows and planted ripples."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from oe_replay_plugin._analysis.detectors import bandpass
from oe_replay_plugin._analysis.scoring import score
from oe_replay_plugin._errors import ReplayError

TRUTH = np.array([[3, 3.06], [6, 6.06], [9, 9.06]])


@pytest.fixture
def lfp():
    times = np.arange(18_000) / 1500
    samples = np.random.default_rng(0).normal(0, 20, (len(times), 2))
    for index, (start, end) in enumerate(TRUTH):
        inside = (times >= start) & (times < end)
        samples[inside, index % 2] += 100 * np.sin(2 * np.pi * 190 * times[inside])
    return samples - samples[0]


def test_traces_equal_rolling_windows(lfp):
    power = pd.DataFrame(signal.lfilter(*signal.butter(4, (0.2, 1 / 3), "band"), lfp, axis=0) ** 2)
    short, long = (power.rolling(n, min_periods=1).mean() for n in (12, 3000))
    np.testing.assert_allclose(bandpass.two_window_trace(lfp, 1500)[1:], np.sqrt(short / long)[1:])
    rms = np.sqrt(short.mean(axis=1).to_numpy())
    expected = (rms - rms[:4000].mean()) / rms[:4000].std()
    np.testing.assert_allclose(bandpass.bandpass_trace(lfp, 1500, lfp[:4000]), expected, atol=1e-6)


def test_planted_ripples_are_found_despite_an_offset_and_a_gap(lfp):
    lfp += 5000
    lfp[6000:7000] = np.nan
    for events in (bandpass.two_window_events(lfp, 1500), bandpass.bandpass_events(lfp, 1500, lfp)):
        result = score(events[:, 1:], TRUTH, 12)
        assert (result.hits, result.false_count) == (3, 0)
        assert np.all((result.delays_s > 0) & (result.delays_s < 0.03))


def test_later_samples_change_nothing(lfp):
    for trace in (bandpass.two_window_trace, lambda *both: bandpass.bandpass_trace(*both, lfp)):
        np.testing.assert_array_equal(trace(lfp[:4520], 1500), trace(lfp, 1500)[:4520])


def test_each_channel_must_last_on_its_own():
    trace = np.array([[1, 1, 0, 0, 0, 1, 1, 1, 0, 0, 0], [0, 0, 1, 1, 0, 0, 0, 1, 1, 1, 0]]).T
    np.testing.assert_allclose(
        bandpass.threshold_events(trace, 1000, 0.5, 2), [[0.005, 0.007, 0.01]]
    )
    assert len(bandpass.threshold_events(trace, 1000, 0.5)) == 2


def test_flat_input(lfp):
    flat = np.full((3000, 2), 7.0)
    assert bandpass.two_window_events(flat, 1500).shape == (0, 3)
    with pytest.raises(ReplayError, match="flat"):
        bandpass.bandpass_events(lfp, 1500, flat)
