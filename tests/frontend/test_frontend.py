"""The front end against SciPy's filters and a spike detector in plain Python."""

import numpy as np
import pytest
from scipy import signal

from oe_replay_plugin._config import parse_config
from oe_replay_plugin._fitting.extraction import describe_stream, extract_features
from oe_replay_plugin._log.journal import Status
from oe_replay_plugin._pipeline import Pipeline
from oe_replay_plugin._recordings.base import ArrayRecording
from tests.helpers.wideband import ELECTRODES, LFP, RATE, RATES, configured, wideband


def collect(data, config, rate=RATE):
    return Pipeline(None, config, rate, len(data)).process(data.copy())


def from_rest(sections, data):
    return signal.sosfilt(sections, data.astype(float) - data[:, :1])


def spike_band(data, rate=RATE):
    return from_rest(signal.butter(2, (600, 6000), "bandpass", fs=rate, output="sos"), data)


def lfp_band(data, rate=RATE):
    high = signal.butter(2, 1, "highpass", fs=rate, output="sos")
    return from_rest(np.vstack([high, signal.butter(4, 300, fs=rate, output="sos")]), data)


def plain_spikes(upward, rate, threshold, refractory_ms):
    """The sample of each peak, and each channel's height within 0.4 ms of the crossing."""
    above = (upward > np.reshape(threshold, (-1, 1))).any(0)
    peaks, marks, last = [], [], -np.inf
    for sample in np.flatnonzero(above[1:] & ~above[:-1]) + 1:
        if sample - last >= round(refractory_ms * rate / 1000):
            last, window = sample, upward[:, sample : sample + round(0.0004 * rate) + 1]
            peaks.append(sample + window.max(0).argmax())
            marks.append(window.max(1).clip(0))
    return np.array(peaks), np.array(marks)


def assert_spikes(result, upward, rate=RATE, threshold=100, refractory_ms=1, groups=ELECTRODES):
    for number, channels in enumerate(groups):
        peaks, marks = plain_spikes(upward[np.array(channels) - 1], rate, threshold, refractory_ms)
        found = result.spikes[result.spikes[:, 1] == number]
        assert len(found) == len(peaks) > 5
        np.testing.assert_allclose(found[:, 2 : 2 + len(channels)], marks, atol=0.02)
        assert np.isnan(found[:, 2 + len(channels) :]).all()
        lags_s = found[:, 0] - peaks / rate
        assert 0 < lags_s.min() <= lags_s.max() < 0.003
        assert np.ptp(lags_s) < result.time[1] - result.time[0]


def assert_lfp(result, data, rate=RATE):
    expected = lfp_band(data[np.array(LFP) - 1], rate).T[np.rint(result.time * rate).astype(int)]
    settled = result.time > 0.006
    np.testing.assert_allclose(result.lfp[settled], expected[settled], atol=1e-3)


@pytest.mark.parametrize("rate", RATES)
def test_lfp_and_spikes_equal_the_plain_ones_at_every_rate(rate):
    data = wideband(rate)
    result, step = collect(data, configured(), rate), round(rate / 1500)
    np.testing.assert_allclose(result.time * rate, np.arange(step - 1, data.shape[1], step))
    assert_lfp(result, data, rate)
    assert_spikes(result, -spike_band(data, rate), rate)


@pytest.mark.parametrize(
    ("polarity", "turn"), [("negative", np.negative), ("positive", np.positive), ("both", np.abs)]
)
@pytest.mark.parametrize(("threshold", "refractory_ms"), [(70, 0.5), (130, 8)])
def test_polarity_threshold_and_refractory_period(polarity, turn, threshold, refractory_ms):
    data = wideband(seed=1)
    spikes = {"polarity": polarity, "threshold_uv": threshold, "refractory_ms": refractory_ms}
    result = collect(data, configured(spikes=spikes))
    assert_spikes(result, turn(spike_band(data)), RATE, threshold, refractory_ms)


@pytest.mark.parametrize("lfp_reference", ["none", "average", 21])
@pytest.mark.parametrize("reference", ["none", "average", 21])
def test_each_reference_is_taken_from_its_own_channels(reference, lfp_reference):
    data = wideband(seed=2)
    data += np.random.default_rng(0).normal(0, 25, data.shape[1]).astype(np.float32)
    taken = {"none": 0, "average": data[:19].mean(0, dtype=float), 21: data[20].astype(float)}
    result = collect(data, configured({"reference": reference, "lfp_reference": lfp_reference}))
    assert_spikes(result, -spike_band(data - taken[reference]))
    assert_lfp(result, data - taken[lfp_reference])


@pytest.mark.parametrize("value", [0.0, np.nan, 6389.0])
def test_a_dead_channel_is_in_no_mark_and_no_average(value):
    data, alive = wideband(seed=3), np.delete(np.arange(19), 5)
    expected = -spike_band(data - data[alive].mean(0, dtype=float))
    data[5] = value
    result = collect(data, configured({"dead": [6], "reference": "average"}))
    assert_spikes(result, expected, groups=[*ELECTRODES[:2], [7, 5, 4], ELECTRODES[3]])
    assert not (result.status & Status.BAD_DATA).any()


@pytest.mark.parametrize("reference", ["none", "average"])
def test_thresholds_in_sd_follow_each_channels_noise_and_flat_channels_are_found(reference):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(5, RATE)) * [[8], [16], [32], [0], [10]] + 300
    config = parse_config(
        {
            "channels": {"electrodes": [[1, 2, 3, 4]], "lfp": [5], "reference": reference},
            "spikes": {"threshold_sd": 3.5},
        }
    )
    recording = ArrayRecording(data, RATE)
    stream = describe_stream(recording, config, None, None)
    passed = spike_band(data[:3] - (reference == "average") * data[:3].mean(0))
    assert stream.dead == (3,)
    np.testing.assert_allclose(stream.thresholds_uv[:3], 3.5 * passed.std(1), rtol=0.04)
    peaks, marks = plain_spikes(-passed, RATE, stream.thresholds_uv[:3], 1)
    features = extract_features(recording, config, stream)
    assert len(peaks) > 5
    np.testing.assert_allclose(features.spike_marks, marks[peaks < RATE - 60], atol=0.02)


@pytest.mark.parametrize("rate", RATES)
def test_a_spike_at_a_ripples_middle_comes_out_at_its_middle(rate):
    time_s, middles_s = np.arange(2 * rate) / rate, 0.1 + 0.09013 * np.arange(20)
    data = np.random.default_rng(0).normal(0, 0.1, (2, len(time_s)))
    for offset_s in time_s - middles_s[:, None]:
        data[0] -= 400 * np.exp(-0.5 * (offset_s / 1e-4) ** 2)
        data[1] += 200 * np.exp(-0.5 * (offset_s / 0.008) ** 2) * np.sin(400 * np.pi * offset_s)
    config = configured({"electrodes": [[1]], "lfp": [2]})
    result = collect(data.astype(np.float32), config, rate)
    power = np.nan_to_num(result.lfp[:, 0]) ** 2 * (abs(result.time - middles_s[:, None]) < 0.04)
    ripples_s = power @ result.time / power.sum(1)
    step_s = result.time[1] - result.time[0]
    assert (ripples_s - middles_s).min() > 0.001
    # A step holds the spikes since the one before, so they lie half a step back on average.
    assert abs(np.mean(result.spikes[:, 0] - step_s / 2 - ripples_s)) < 0.0002
