"""The comparison detectors of `decode`; the burst detector against a plain reading of its rule."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from oe_replay_plugin._analysis.decoding.decode import decode
from oe_replay_plugin._analysis.detectors import bandpass
from oe_replay_plugin._analysis.detectors.burst_content import burst_content
from oe_replay_plugin._analysis.detectors.comparison import PUBLISHED, comparison_detector
from oe_replay_plugin._analysis.scoring import score
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._model.paper import paper_model
from oe_replay_plugin._pipeline import Decoder
from sim_stream._paper import simulate_paper


@pytest.fixture(scope="module")
def run():
    return simulate_paper(40, 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_each_finds_the_long_events(run, name, tmp_path):
    model = paper_model() if name == "burst" else None
    events = decode(run.features, model, None, tmp_path, start_s=4, detector=PUBLISHED[name]).events
    assert list(events) == ["event", "onset_s", "trigger_s", "end_s", "peak"]
    assert (events.peak >= PUBLISHED[name].threshold).all()
    truth = run.events[run.events[:, 0] > 4]
    if name == "burst":  # by its rule, it passes over a replay of the animal's surroundings
        away_cm = abs(run.represented_cm - run.features.position[:, 0])
        spans = np.rint(truth * 1500).astype(int)
        truth = truth[[away_cm[first:stop].max() > 27 for first, stop in spans]]
    found = score(events[["onset_s", "end_s"]], truth, 36, min_length_s=0.06, tolerance_s=0.02)
    assert found.total >= 4 and found.recall > 0.7 and found.false_count <= 3


def test_settings_reach_the_detector(run, tmp_path):
    detector = comparison_detector("Two-Window", 2.5, 4)
    events = decode(run.features, None, None, tmp_path, detector=detector).events
    expected = bandpass.two_window_events(run.features.lfp, 1500, ratio=2.5, min_duration_ms=4)
    np.testing.assert_array_equal(events[["onset_s", "trigger_s", "end_s"]], expected)


@pytest.mark.parametrize(
    ("name", "absent", "model", "message"),
    [
        ("zscore", "lfp", None, "needs LFP"),
        ("burst", "spikes", paper_model(), "no spikes"),
        ("burst", "position", None, "--model"),
    ],
)
def test_what_is_lacking_is_named(run, tmp_path, name, absent, model, message):
    with pytest.raises(ReplayError, match=message):
        decode(run.features.without(absent), model, None, tmp_path, detector=PUBLISHED[name])


def test_burst_content_equals_a_plain_causal_computation(run):
    model, start_s = paper_model(), run.events[np.argmax(run.events @ [-1, 1]), 0]
    model = replace(model, spikes=replace(model.spikes, unfamiliar_hz=1e-3))
    result = Decoder(model).process(run.features.between(start_s - 0.1, start_s + 0.1))
    found = burst_content(model, model.electrodes, result.time, result.spikes, result.animal_cm)

    marks, places_cm = model.spikes.electrodes, model.track.linear_cm
    volume = (2 * np.pi) ** 2 / np.linalg.det(marks[0].whitening)
    logs = np.log([volume * marks[int(s[1])](s[2:])[:-3] + 1e-3 for s in result.spikes])
    silence = -0.01 * sum(intensity.ground_rate[:-3] for intensity in marks)
    best_cm, peaked, expected = [], [], []
    for time_s in result.time:
        age_s = time_s - result.spikes[:, 0]
        recent = (age_s >= 0) & (age_s < 0.0099)
        posterior = softmax(silence + logs[recent].sum(0))
        best_cm.append(places_cm[posterior.argmax()])
        peaked.append(posterior[abs(places_cm - best_cm[-1]) <= 15].sum() * recent.any())
        counts = np.bincount(result.spikes[(age_s >= 0) & (age_s < 0.0999), 1].astype(int), None, 1)
        steady = np.all(abs(np.array(best_cm[-15:]) - best_cm[-1]) <= 15) and recent.any()
        expected.append(sum(peaked[-15:]) / 15 * steady * (counts.max() / 0.1 > 10))
    np.testing.assert_allclose(found.sharpness[20:], expected[20:], atol=1e-3)
    np.testing.assert_allclose(
        found.distance_cm[20:], abs(best_cm - result.animal_cm)[20:], atol=1.6
    )
    assert 0.2 < np.mean(found.sharpness > 0.8) < 0.99
