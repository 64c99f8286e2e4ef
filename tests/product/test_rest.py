"""Rest and sleep with a model that was fitted awake."""

from dataclasses import replace

import numpy as np
import pytest

from oe_replay_plugin._analysis.scoring import score
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting.extraction import extract_features
from oe_replay_plugin._pipeline import Decoder
from sim_stream._animal.animal import Animal
from sim_stream._animal.settings import AnimalSettings

SECONDS = 40


@pytest.fixture(scope="module")
def sleep(fitted):
    """The same cells, off the track: their features, and the true events."""
    animal = Animal(AnimalSettings(seconds=SECONDS, seed=0, tetrodes=8, asleep=True))
    features = extract_features(animal, fitted.config, fitted.model.stream)
    return features, animal.events[["start_s", "end_s"]].to_numpy()


def events(fitted, features):
    return Decoder.for_features(fitted.model, features).process(features).events


def without_spikes_in(features, spans):
    times = features.spike_times[:, None]
    kept = ~((times > spans[:, 0] - 0.02) & (times < spans[:, 1] + 0.02)).any(1)
    names = ("spike_times", "spike_electrodes", "spike_marks")
    return replace(features, **{name: getattr(features, name)[kept] for name in names})


@pytest.mark.parametrize("absent", [(), ("position",)])
def test_a_model_fitted_awake_finds_replay_in_sleep(fitted, sleep, absent):
    features, truth = sleep
    found = events(fitted, features.without(*absent))
    result = score(np.column_stack([found["trigger_s"], found["end_s"]]), truth, SECONDS, 0.04)
    assert result.recall >= 0.9
    assert result.false_count <= 1


def test_lasting_noise_on_the_lfp_leaves_the_spikes_to_decide(fitted, sleep):
    features, truth = sleep
    noise = np.random.default_rng(0).normal(0, 150, features.lfp.shape)
    noisy = replace(features, lfp=features.lfp + noise)
    found = events(fitted, noisy)
    result = score(np.column_stack([found["trigger_s"], found["end_s"]]), truth, SECONDS, 0.04)
    assert result.recall >= 0.5
    assert result.false_count <= 1
    assert len(events(fitted, noisy.without("spikes"))) == 0


def test_silence_is_no_evidence_of_replay(fitted, sleep):
    first = sleep[0].between(0, 0.2).without("lfp", "position")
    result = Decoder.for_features(fitted.model, first).process(first, until_s=20)
    assert result.time[-1] > 19.9
    assert result.p_replay[result.time > 1].max() < 0.001


def test_evidence_tells_a_ripple_from_a_replay(fitted, sleep):
    features, truth = sleep
    ripples = events(fitted, without_spikes_in(features, truth))
    lfp = features.lfp.copy()
    for first, last in np.round((truth + np.array([-0.1, 0.1])) * features.lfp_rate).astype(int):
        fade = np.minimum(np.hanning(len(lfp[first:last])) * 4, 1)[:, None]
        lfp[first:last] += fade * (features.lfp[300:][: len(fade)] - lfp[first:last])
    replays = events(fitted, Features(**vars(features) | {"lfp": lfp}))
    assert min(len(ripples), len(replays)) >= len(truth) / 2
    assert np.mean(ripples["lfp_evidence"] > ripples["spike_evidence"]) >= 0.9
    assert np.mean(replays["spike_evidence"] > replays["lfp_evidence"]) >= 0.9
