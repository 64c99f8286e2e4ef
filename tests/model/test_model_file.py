"""The model file, and the refusal of streams, configs and features that do not match a model."""

import io
import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest

from oe_replay_plugin._config import override, parse_config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._features import Features
from oe_replay_plugin._model import storage
from oe_replay_plugin._model.paper import paper_model
from oe_replay_plugin._model.storage import load_model, model_hash, save_model
from oe_replay_plugin._pipeline import Decoder, Pipeline
from sim_stream._paper import simulate_paper


@pytest.fixture
def path(tmp_path):
    save_model(paper_model(), tmp_path / "modèle 1.npz")
    return tmp_path / "modèle 1.npz"


def rewrite(path, change=lambda header: None, **arrays):
    with np.load(path) as file:
        members = dict(file)
    changed = json.loads(str(members["header"]))
    change(changed)
    np.savez(path, **members | {"header": json.dumps(changed)} | arrays)


def test_a_saved_model_decodes_as_before(path):
    features = simulate_paper(2, 0).features
    before, after = (Decoder(m).process(features) for m in (paper_model(), load_model(path)))
    np.testing.assert_array_equal(before.p_replay, after.p_replay)
    np.testing.assert_array_equal(before.posterior, after.posterior)
    assert model_hash(load_model(path)) == model_hash(load_model("Paper"))


def test_a_fitted_model_comes_back_whole_and_holds_no_pickle(fitted, path):
    save_model(fitted.model, path)
    again = load_model(path)
    assert model_hash(again) == model_hash(fitted.model)
    assert np.array_equal(again.switching.transition, fitted.model.switching.transition)
    assert again.spikes.population == fitted.model.spikes.population
    assert again.stream.channel_names == fitted.recording.channel_names
    assert parse_config(again.config).channels == fitted.config.channels
    with np.load(path, allow_pickle=False) as file:
        assert {array.dtype.kind for array in file.values()} <= set("fiU")


def test_the_hash_follows_every_change():
    model = paper_model()
    changed = [paper_model(lfp_noise_sd=1.001), paper_model(mark_sd=10.001)]
    changed += [replace(model, rate_hz=1500.1), replace(model, config={"fit": {}})]
    assert len({model_hash(each) for each in (model, *changed)}) == 5


def test_a_file_cut_short_or_with_a_changed_byte_is_refused_or_unharmed(path):
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    expected = model_hash(load_model(path))
    for at in rng.integers(len(whole), size=30):
        path.write_bytes(whole[:at])
        with pytest.raises(ReplayError, match=path.name):
            load_model(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert model_hash(load_model(path)) == expected
        except ReplayError:
            refused += 1
    assert refused > 15


@pytest.mark.parametrize(
    "arrays",
    [
        {"model.switching.transition": np.ones((2, 2, 2))},
        {"model.switching.transition": np.array([{}], object)},
        {"model.lfp.regimes.0.loadings": np.ones((3, 8))},
        {"model.lfp.regimes.0.loadings": np.ones((2, 8), complex)},
        {"model.lfp.regimes.0.variance": np.full(4, np.nan)},
        {"model.lfp.regimes.0.variance": np.array(list("abcd"))},
        {"model.spikes.electrodes.0.rates": np.ones((2, 2), np.float32)},
        {"model.track.edge_bins": np.array([5])},
        {"header": "{"},
    ],
    ids=lambda arrays: next(iter(arrays)),
)
def test_impossible_arrays_are_refused(path, arrays):
    rewrite(path, **arrays)
    with pytest.raises(ReplayError, match="damaged"):
        load_model(path)


@pytest.mark.parametrize(
    "values",
    [{"rate_hz": "fast"}, {"rate_hz": 0}, {"electrodes": [0]}, {"switching": None}, {"new": 1}],
    ids=str,
)
def test_an_impossible_header_is_refused(path, values):
    rewrite(path, lambda header: header["model"].update(values))
    with pytest.raises(ReplayError, match="damaged"):
        load_model(path)


def test_an_infinite_number_is_refused(path):
    rewrite(path, lambda header: header["model"]["spikes"].update(weight=np.inf))
    with pytest.raises(ReplayError, match="damaged"):
        load_model(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    rewrite(path, lambda header: header.update(version=storage.VERSION + 1, model=None))
    with pytest.raises(ReplayError, match=r"newer.*Upgrade"):
        load_model(path)


@pytest.mark.parametrize("arrays", [{"lfp": np.zeros(9)}, {"header": "{}"}, {"header": "[1]"}])
def test_another_npz_is_named_as_no_model(path, arrays):
    np.savez(path, **arrays)
    with pytest.raises(ReplayError, match="not a model file"):
        load_model(path)


def test_text_a_folder_and_a_missing_file_are_refused(path):
    path.write_text("[channels]\n")
    for wrong in (path, path.parent, path.with_name("absent.npz")):
        with pytest.raises(ReplayError, match=wrong.name):
            load_model(wrong)


def test_oversized_files_are_refused(path, monkeypatch):
    monkeypatch.setattr(storage, "MAX_MODEL_BYTES", 1_000_000)
    np.savez_compressed(path, zeros=np.zeros(200_000))
    with pytest.raises(ReplayError, match="unpacks to more than the limit of 1 MB"):
        load_model(path)
    np.savez(path, zeros=np.zeros(200_000))
    with pytest.raises(ReplayError, match="limit"):
        load_model(path)


def test_an_array_that_claims_a_huge_shape_is_refused(path):
    claim = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
    np.lib.format.write_array_header_1_0(claim, layout)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.npy", claim.getvalue())
    with pytest.raises(ReplayError, match="damaged"):
        load_model(path)


@pytest.mark.parametrize(
    ("table", "key", "value"),
    [
        ("channels", "electrodes", [[1, 2, 3, 4]]),
        ("channels", "lfp", [2]),
        ("channels", "reference", "average"),
        ("channels", "lfp_reference", 3),
        ("spikes", "threshold_uv", 61),
        ("spikes", "polarity", "both"),
        ("spikes", "band_hz", [300, 6000]),
        ("spikes", "refractory_ms", 2),
        ("lfp", "band_hz", [1, 400]),
        ("lfp", "rate_hz", 1000),
    ],
)
def test_a_config_that_does_not_match_is_refused_by_key(fitted, table, key, value):
    config, stream = override(fitted.config, **{table: {key: value}}), fitted.model.stream
    with pytest.raises(ReplayError, match=rf"{table}\.{key} is .* fitted with"):
        Pipeline(fitted.model, config, stream.sample_rate, stream.channel_names)


def test_a_stream_that_does_not_match_is_refused_by_name(fitted):
    names = list(fitted.model.stream.channel_names)
    for rate, given, words in (
        (20_000, names, "sample rate in Hz is 20000"),
        (30_000, names[:-1], f"number of channels is {len(names) - 1}"),
        (30_000, [names[1], names[0], *names[2:]], "name of channel 1 is CH2"),
    ):
        with pytest.raises(ReplayError, match=words):
            Pipeline(fitted.model, fitted.config, rate, given)


def test_tables_that_a_config_leaves_out_are_the_models(fitted):
    stream = fitted.model.stream
    lower = [name.lower() for name in stream.channel_names]
    for channels in (lower, len(lower)):
        pipeline = Pipeline(fitted.model, None, stream.sample_rate, channels)
        assert pipeline.config.channels == fitted.config.channels
        assert pipeline.config.spikes == fitted.config.spikes


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"lfp_rate": 1000.0}, "LFP rate in Hz is 1000"),
        ({"lfp": np.ones((9, 3))}, "number of LFP channels is 3"),
        ({"lfp": np.ones((0, 0))}, "no LFP"),
        ({"spike_marks": np.ones((1, 2))}, "mark dimensions is 2"),
    ],
)
def test_features_that_do_not_match_are_refused_by_name(change, words):
    spike = {"spike_electrodes": np.zeros(1, int), "spike_marks": np.ones((1, 4))}
    features = Features(np.ones((9, 2)), spike_times=np.zeros(1), **spike)
    with pytest.raises(ReplayError, match=words):
        Decoder(paper_model()).process(replace(features, **change))
