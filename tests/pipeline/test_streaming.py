"""Buffers do not matter, the future does not matter, and the fitted model finds held-out events."""

from dataclasses import fields
from itertools import pairwise

import numpy as np
import pytest

from oe_replay_plugin._analysis.scoring import score
from oe_replay_plugin._config import override, parse_config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._fitting.extraction import extract_features
from oe_replay_plugin._log.journal import Kind
from oe_replay_plugin._model.paper import paper_model
from oe_replay_plugin._pipeline import Decoder, Pipeline, Result
from oe_replay_plugin._playback.playing import play
from sim_stream._paper import simulate_paper
from tests.helpers.wideband import RATES, configured, wideband

SIZES = (1, 2, 7, 19, 20, 21, 64, 683, 1024, 4096, "random")
HELD_OUT_S = 80, 120


def in_buffers(pipeline, data, size):
    """The joined results, and the samples as they leave."""
    rng, count = np.random.default_rng(0), data.shape[1]
    sizes = (2 ** rng.uniform(-1, 12, count)).astype(int) if size == "random" else [size] * count
    cuts = np.cumsum(sizes)
    buffers = [part.copy() for part in np.split(data, cuts[cuts < count], axis=1)]
    results = [pipeline.process(buffer) for buffer in buffers]
    return Result.join([*results, pipeline.finish()]), np.hstack(buffers)


def assert_same(result, expected):
    """In all but the TTL edges, which are tied to buffers."""
    for name in (field.name for field in fields(Result) if field.name != "records"):
        np.testing.assert_array_equal(getattr(result, name), getattr(expected, name), name)
    kept = [each.records[each.records[:, 0] != Kind.EDGE] for each in (result, expected)]
    np.testing.assert_array_equal(*kept)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "rate"), list(zip(SIZES, RATES * 3, strict=False)))
def test_the_front_end_is_the_same_for_any_buffers(size, rate):
    data, config = wideband(rate, 0.15), configured({"reference": "average"})
    data[2, 1500:1510] = np.nan
    whole = Pipeline(None, config, rate, len(data)).process(data.copy())
    result, passed = in_buffers(Pipeline(None, config, rate, len(data)), data, size)
    assert len(whole.spikes) > 20
    assert_same(result, whole)
    assert passed.tobytes() == data.tobytes()


@pytest.fixture(scope="module")
def fresh(fitted):
    """Gives a pipeline with the fitted model, at its first sample."""
    recording = fitted.recording
    pipeline = Pipeline(fitted.model, fitted.config, recording.sample_rate, recording.channel_names)
    state = pipeline.snapshot()

    def restored():
        pipeline.restore(state)
        return pipeline

    return restored


@pytest.fixture(scope="module")
def stimulated(fitted, fresh):
    """Half a second of samples in which an event brings a stimulus, and what they give."""
    for start_s, _ in fitted.truth:
        first = round((start_s - 0.3) * fitted.recording.sample_rate)
        data = fitted.recording.read(first, first + 15_000)
        result, passed = in_buffers(fresh(), data, data.shape[1])
        if (result.edges["line"] == fitted.config.rules[0].line).any():
            return data, result, passed
    pytest.fail("no event brought a stimulus")


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
def test_decoding_and_output_channels_are_the_same_for_any_buffers(fresh, stimulated, size):
    data, whole, whole_passed = stimulated
    result, passed = in_buffers(fresh(), data, size)
    assert_same(result, whole)
    assert passed.tobytes() == whole_passed.tobytes()


def test_only_the_output_channels_change(fresh, stimulated):
    data, result, passed = stimulated
    wiring, scale = fresh().wiring, fresh().engine.probability_scale
    changed = np.flatnonzero((passed.view(np.uint32) != data.view(np.uint32)).any(1))
    assert set(changed) == {wiring.probability_output, wiring.position_output}
    samples = np.rint(result.time * wiring.sample_rate).astype(int)[:-1] + 1
    written = passed[wiring.probability_output, samples] / scale
    np.testing.assert_allclose(written, result.p_replay[:-1], atol=1e-4)


@pytest.mark.parametrize("later", [0.0, np.nan, 5000.0])
@pytest.mark.parametrize("offset", [-301, 0, 1, 19])
def test_later_samples_never_change_an_earlier_output(fresh, stimulated, later, offset):
    data, whole, whole_passed = stimulated
    rate = fresh().wiring.sample_rate
    cut, changed = round(whole.events["onset_s"][0] * rate) + offset, data.copy()
    changed[:, cut:] = later
    result, passed = in_buffers(fresh(), changed, data.shape[1])
    before_s = (cut - 0.5) / rate
    steps = whole.time < before_s
    for name in ("p_replay", "posterior", "oscillators", "lfp", "speed_cm_s", "status"):
        np.testing.assert_array_equal(getattr(result, name)[steps], getattr(whole, name)[steps])
    np.testing.assert_array_equal(*(r.spikes[r.spikes[:, 0] < before_s] for r in (result, whole)))
    assert passed[:, :cut].tobytes() == whole_passed[:, :cut].tobytes()
    assert not np.array_equal(result.p_replay, whole.p_replay)


@pytest.mark.parametrize("absent", [(), ("lfp",), ("spikes", "position")])
def test_a_decoder_in_stretches_equals_one_go(absent):
    features = simulate_paper(3.5, 3).features.without(*absent)
    config = parse_config({"events": {"min_duration_ms": 0}})
    one, many = (Decoder.for_features(paper_model(), features, config) for _ in range(2))
    whole = Result.join([one.process(features), one.finish()])
    cuts = [None, *np.sort(np.random.default_rng(0).uniform(0, 3.5, 30)), None]
    parts = [many.process(features.between(start, stop), stop) for start, stop in pairwise(cuts)]
    result = Result.join([*parts, many.finish()])
    assert len(whole.events) == len(result.events) > 0
    np.testing.assert_allclose(result.time, whole.time, rtol=0, atol=1e-12)
    for name in ("p_replay", "posterior", "oscillators"):
        np.testing.assert_array_equal(getattr(result, name), getattr(whole, name))


def test_a_stretch_that_leaves_a_gap_is_refused():
    features, decoder = simulate_paper(1, 0).features, Decoder(paper_model())
    decoder.process(features.between(0, 0.5))
    with pytest.raises(ReplayError, match="fill a gap with NaN"):
        decoder.process(features.between(0.6, 1))


@pytest.fixture(scope="module")
def held_out(fitted):
    """The last 40 s from raw samples, with no stimuli to blank the data."""
    config, recording = fitted.config.model_copy(update={"rules": ()}), fitted.recording
    pipeline = Pipeline(fitted.model, config, recording.sample_rate, recording.channel_names)
    return config, Result.join(play(pipeline, recording, *HELD_OUT_S))


def test_held_out_events_are_found_from_raw_samples(fitted, held_out):
    events, truth = held_out[1].events, fitted.truth[fitted.truth[:, 1] > HELD_OUT_S[0]]
    found = score(np.column_stack([events["onset_s"], events["end_s"]]), truth, 40, 0.04)
    assert found.total >= 6
    assert found.recall >= 0.9
    assert found.false_per_minute <= 1


def test_the_decoder_on_extracted_features_agrees_with_the_pipeline(fitted, held_out):
    config, raw = held_out
    features = extract_features(fitted.recording, config, fitted.model.stream, *HELD_OUT_S)
    # The first steps are NaN while the filters settle, which a decoder takes for a fault.
    decoder = Decoder(fitted.model, override(config, safety={"recovery_ms": 0}))
    result = Result.join([decoder.process(features), decoder.finish()])
    np.testing.assert_allclose(result.time, raw.time, rtol=0, atol=1e-9)
    np.testing.assert_allclose(result.spikes, raw.spikes, rtol=0, atol=1e-9)
    assert abs(result.p_replay - raw.p_replay).mean() < 1e-3
    np.testing.assert_allclose(result.events["onset_s"], raw.events["onset_s"], rtol=0, atol=0.002)
