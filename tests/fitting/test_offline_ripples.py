"""The offline detector, against the ripple_detection package and planted ripples."""

import numpy as np
import pytest

from oe_replay_plugin._analysis.scoring import score
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._fitting.lfp.offline_ripples import excursions, offline_ripples, ripple_zscore

CENTRES_S = np.arange(1.0, 59.5, 1.5)


def planted(rate_hz, frequency_hz=190, sizes=(60, 60)):
    rng = np.random.default_rng(0)
    times = np.arange(round(60 * rate_hz)) / rate_hz
    lfp = 900 + rng.normal(0, 0.5 * np.sqrt(rate_hz), (len(times), 3))
    lfp += 300 * np.sin(2 * np.pi * 8 * times)[:, None]
    for centre in CENTRES_S:
        near = np.abs(times - centre) < 0.1
        envelope = rng.uniform(*sizes) * np.exp(-0.5 * ((times[near] - centre) / 0.02) ** 2)
        phase = 2 * np.pi * frequency_hz * times[near, None] + rng.uniform(0, 6, 3)
        lfp[near] += envelope[:, None] * np.sin(phase)
    return lfp


def test_agrees_with_the_ripple_detection_package():
    peer = pytest.importorskip("ripple_detection")
    lfp = planted(1500, sizes=(10, 60))
    times = np.arange(len(lfp)) / 1500
    filtered = peer.filter_ripple_band(lfp)
    trace = peer.normalize_signal(peer.detectors.get_Kay_ripple_consensus_trace(filtered, 1500))
    assert np.corrcoef(trace, ripple_zscore(lfp, 1500))[0, 1] > 0.999
    theirs = peer.Kay_ripple_detector(times, filtered, 0 * times, 1500)
    theirs = theirs[["start_time", "end_time"]].to_numpy()
    assert 20 < len(theirs) < len(CENTRES_S)
    np.testing.assert_allclose(excursions(trace, 1500, 2, 15)[:, :2], theirs)
    ours = offline_ripples(lfp, 1500)[:, :2]
    assert ours.shape == theirs.shape
    assert np.quantile(np.abs(ours - theirs), 0.9) < 0.001


@pytest.mark.parametrize(
    ("rate_hz", "band_hz"), [(600, (150, 250)), (1523.8, (80, 125)), (8000, (150, 250))]
)
def test_any_rate_and_band(rate_hz, band_hz):
    events = offline_ripples(planted(rate_hz, np.mean(band_hz)), rate_hz, band_hz)
    np.testing.assert_allclose(events[:, :2].mean(axis=1), CENTRES_S, atol=0.035)


def test_missing_samples_are_neither_events_nor_poison():
    lfp = planted(1500)
    lfp[:, 2] = np.nan
    lfp[15_300:30_000] = np.nan
    lfp[45_900:45_910, 0] = np.inf
    z = ripple_zscore(lfp, 1500)
    np.testing.assert_array_equal(np.isfinite(z), np.isfinite(lfp[:, 0]))
    kept = CENTRES_S[(CENTRES_S < 10.2) | (CENTRES_S > 20)]
    result = score(offline_ripples(lfp, 1500)[:, :2], np.column_stack([kept, kept]), 60)
    assert (result.recall, result.false_count) == (1, 0)


@pytest.mark.parametrize(
    "lfp", [np.full((3000, 2), 0.1), np.full(3000, np.nan), np.zeros((0, 2)), np.arange(5)]
)
def test_nothing_to_find(lfp):
    assert offline_ripples(lfp, 1500).shape == (0, 3)


def test_excursions_merge_extend_and_drop():
    z = [-1, 0.5, 3, 3, 1, 4, 3, 0.1, -1, 9, -1, 1, 2, 2, np.nan, 1]
    np.testing.assert_allclose(excursions(z, 1000, 2, 1), [[0.001, 0.007, 4], [0.011, 0.013, 2]])


def test_a_band_above_nyquist_is_refused():
    with pytest.raises(ReplayError, match="400 Hz"):
        offline_ripples(np.zeros((100, 1)), 400)
