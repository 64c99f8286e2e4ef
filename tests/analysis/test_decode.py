"""`decode` as a user runs it, against the truth and against the decoder run by hand."""

import csv
import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oe_replay_plugin._analysis import sources
from oe_replay_plugin._analysis.decoding import decode as decoding
from oe_replay_plugin._analysis.decoding import smoothing as hindsight
from oe_replay_plugin._analysis.decoding.results import load_decode
from oe_replay_plugin._analysis.decoding.tables import event_kind
from oe_replay_plugin._analysis.scoring import score
from oe_replay_plugin._cli import main
from oe_replay_plugin._config import Config, parse_config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._log.journal import OUTCOME_WORDS, Outcome
from oe_replay_plugin._model.paper import paper_model
from oe_replay_plugin._model.storage import model_hash
from oe_replay_plugin._pipeline import Decoder
from oe_replay_plugin._recordings import save_features
from sim_stream._paper import simulate_paper

RULES = """
[[regions]]
name = "=far, é"
linear_cm = [90, 187]
[[rules]]
name = '=HYPERLINK("x")'
region = "=far, é"
[[rules]]
name = "007"
line = 3
sham = true
[safety]
blank_ms = 0
"""


@pytest.fixture(scope="module")
def run():
    return simulate_paper(14, 1)


@pytest.fixture(scope="module")
def path(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("features") / "run.npz"
    save_features(path, run.features)
    return path


def command(source, folder, *flags):
    return main(["decode", str(source), "--model", "paper", "-o", str(folder), *map(str, flags)])


@pytest.fixture(scope="module")
def decoded(path):
    assert command(path, path.parent / "out", "--smooth") == 0
    return load_decode(path.parent / "out")


def test_the_files_hold_what_the_decoder_gave(run, decoded):
    result, events = Decoder(paper_model()).process(run.features), decoded.events
    for name in ("event", "onset_s", "trigger_s", "end_s"):
        np.testing.assert_array_equal(events[name], result.events[name])
    assert list(events)[:4] == ["event", "onset_s", "trigger_s", "end_s"]
    time = result.time[:, None]
    nearest = np.clip(time, result.events["onset_s"], result.events["end_s"])
    near = (abs(time - nearest) < 0.1001).any(axis=1)
    with np.load(decoded.folder / "posterior.npz") as arrays:
        for name in ("time", "p_replay", "status", "lfp"):
            np.testing.assert_array_equal(arrays[name], getattr(result, name))
        np.testing.assert_array_equal(arrays["spike_electrodes"], run.features.spike_electrodes)
        np.testing.assert_array_equal(arrays["detail_time"], result.time[near])
        np.testing.assert_array_equal(arrays["posterior"], result.posterior[near])
        assert arrays["posterior_smoothed"].shape == arrays["posterior"].shape
        assert set(arrays) == set(decoded.arrays)
        for name in arrays:
            np.testing.assert_array_equal(decoded.arrays[name], arrays[name])
    assert decoded.info["model_hash"] == model_hash(paper_model())
    assert decoded.info["duration_s"] == 14 and decoded.stimuli is None


def test_events_and_their_places_are_the_true_ones(run, decoded):
    events = decoded.events
    found = score(events[["onset_s", "end_s"]], run.events, 14, min_length_s=0.02)
    assert found.hits == found.total >= 3 and found.false_count == 0
    true = np.rint(1500 * run.events[np.searchsorted(run.events[:, 1], events.onset_s)]).astype(int)
    assert abs(events.from_cm - run.represented_cm[true[:, 0]]).max() < 8
    assert abs(events.to_cm - run.represented_cm[true[:, 1] - 1]).max() < 8


def test_smoothing_does_not_change_the_events(path, decoded, tmp_path):
    assert command(path, tmp_path) == 0
    pd.testing.assert_frame_equal(load_decode(tmp_path).events, decoded.events)
    assert "p_replay_smoothed" not in load_decode(tmp_path).arrays


def test_flags_override_the_config_and_times_are_not_shifted(path, tmp_path):
    config = tmp_path / "a.toml"
    config.write_text(
        "[events]\nthreshold = 0.6\nrelease = 0.3\n[decoder]\nseed = 4\nparticles = 9"
    )
    flags = ("--start", 5, "--stop", 7, "--threshold", 0.9, "--min-duration", 0, "--use", "LFP")
    assert command(path, tmp_path, "--config", config, "--seed", 0, *flags) == 0
    found = load_decode(tmp_path)
    assert found.info["operating_point"] == {"threshold": 0.9, "release": 0.3, "min_duration_ms": 0}
    assert dict(found.config.decoder) == {"use": "lfp", "particles": 9, "seed": 0}
    np.testing.assert_allclose(found.arrays["time"], np.arange(7500, 10_500) / 1500)


def test_rules_are_reported_and_their_names_stay_text(path, tmp_path, capsys):
    (tmp_path / "a.toml").write_text(RULES, encoding="utf-8")
    assert command(path, tmp_path, "--config", tmp_path / "a.toml") == 0
    found = load_decode(tmp_path)
    with (tmp_path / "stimuli.csv").open(encoding="utf-8") as file:
        assert {row["rule"] for row in csv.DictReader(file)} == {'\'=HYPERLINK("x")', "007"}
    outcomes = found.stimuli.pivot(index="event", columns="rule", values="outcome")
    far = (found.events["share_=far, é"] > 0.5).to_numpy()
    assert set(outcomes["007"]) <= {"sham", "lockout"} and 0 < far.sum() < len(far)
    np.testing.assert_array_equal(outcomes['=HYPERLINK("x")'] != "not the region", far)
    assert "Rule '007': sham" in capsys.readouterr().out
    assert set(OUTCOME_WORDS) == set(Outcome)


@pytest.mark.parametrize(("absent", "kind"), [("spikes", "ripple"), ("lfp", "replay")])
def test_one_signal_is_enough(run, tmp_path, absent, kind):
    features = run.features.without(absent)
    events = decoding.decode(features, paper_model(), None, tmp_path, smooth=True).events
    assert set(events.kind) == {kind}
    assert events.from_cm.isna().tolist() == [absent == "spikes"] * len(events)


@pytest.mark.parametrize("absent", [(), ("lfp",)])
def test_a_long_file_is_fed_in_pieces_without_a_trace(run, monkeypatch, absent):
    features = run.features.without(*absent).between(0.1234, 5)
    features = replace(features, spike_times=features.spike_times + 1e-4)
    whole = Decoder.for_features(paper_model(), features).process(features)
    monkeypatch.setattr(sources, "_PIECE_S", 0.3001)
    cut = sources.Stretch(features).run(paper_model(), Config()).collect("time", "p_replay")
    np.testing.assert_allclose(cut, [whole.time, whole.p_replay], rtol=0, atol=1e-9)


def test_no_events_give_a_header_alone(path, decoded, tmp_path):
    assert command(path, tmp_path, "--stop", 0.01, "--smooth") == 0
    assert (tmp_path / "events.csv").read_text().splitlines() == [",".join(decoded.events)]
    assert load_decode(tmp_path).arrays["posterior"].shape == (0, 187)


def test_an_event_under_way_at_the_end_is_kept(path, decoded, tmp_path):
    stop_s = decoded.events.trigger_s[0] + 0.002
    assert command(path, tmp_path, "--stop", stop_s) == 0
    (event,) = load_decode(tmp_path).events.itertuples()
    assert event.end_s == pytest.approx(stop_s, abs=1e-3) and event.p_place > 0.9


def test_results_need_force_and_other_files_are_kept(path, decoded, tmp_path, capsys):
    shutil.copytree(decoded.folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / "notes.txt").write_text("mine")
    assert command(path, tmp_path) == 2 and "--force" in capsys.readouterr().err
    assert command(path, tmp_path, "--force", "--detector", "zscore") == 0
    assert {p.name for p in tmp_path.iterdir()} == {"events.csv", "decode.json", "notes.txt"}


def test_ctrl_c_leaves_things_as_they_were(path, decoded, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(decoding, "write_table", interrupt)
    assert command(path, tmp_path / "a" / "b", "--stop", 1) == 130
    assert not list(tmp_path.iterdir())
    shutil.copytree(decoded.folder, tmp_path, dirs_exist_ok=True)
    before = {p: p.read_bytes() for p in tmp_path.iterdir()}
    assert command(path, tmp_path, "--stop", 1, "--force") == 130
    assert {p: p.read_bytes() for p in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--threshold", 1), "events.threshold"),
        (("--threshold", "nan"), "events.threshold"),
        (("--min-duration", -1), "min_duration_ms"),
        (("--particles", 1), "decoder.particles"),
        (("--start", 3, "--stop", 2), "before --stop"),
        (("--start", "nan"), "before --stop"),
        (("--start", 99), "runs from 0.000"),
        (("--log", "x"), "raw recording"),
        (("--detector", "z-score"), "'zscore'"),
        (("--detector", "burst", "--threshold", 3), "from 0 to 1"),
        (("--detector", "zscore", "--smooth"), "no smoother"),
    ],
)
def test_bad_flags_give_one_message(path, tmp_path, capsys, flags, message):
    assert command(path, tmp_path / "out", *flags) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_damaged_or_newer_folder_is_refused(decoded, tmp_path):
    with pytest.raises(ReplayError, match="has no decode"):
        load_decode(tmp_path)
    shutil.copytree(decoded.folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / "posterior.npz").write_bytes(b"PK")
    with pytest.raises(ReplayError, match="damaged"):
        _ = load_decode(tmp_path / "events.csv").arrays
    (tmp_path / "decode.json").write_text(json.dumps(decoded.info | {"version": 99}))
    with pytest.raises(ReplayError, match="newer"):
        load_decode(tmp_path)


def test_no_more_than_the_stated_bytes_are_held(run, monkeypatch):
    monkeypatch.setattr(hindsight, "HOLD_BYTES", 3_000_000)
    decoder, waiting = (
        Decoder(paper_model(), parse_config({"decoder": {"use": "spikes"}}), True),
        [],
    )

    def counted():
        for result in decoder.chunks(run.features):
            waiting.append(result.details.nbytes)
            assert sum(waiting[:-1]) < 3_100_000 * (1 + hindsight.CHUNK_HOLDS)
            yield result

    for _ in hindsight.Smoothing(decoder.model, decoder.config, smooth=True).follow(counted()):
        waiting.pop(0)
    assert not waiting


@pytest.mark.parametrize(
    ("evidence", "kind"),
    [
        ((9, 9, 1), "ripple+replay"),
        ((9, 9, 0.1), "ripple+burst"),
        ((9, 1, 1), "ripple"),
        ((-4, 9, 1), "replay"),
        ((1, 2, np.nan), "burst"),
        ((-1, 0, np.nan), "ripple"),
    ],
)
def test_kinds(evidence, kind):
    assert event_kind(*evidence) == kind


@pytest.mark.slow
def test_a_recording_is_decoded_with_the_models_own_tables(fitted, tmp_path):
    flags = ["--model", str(fitted.model_path), "--start", "100", "--smooth", "-o", str(tmp_path)]
    assert main(["decode", str(fitted.folder), *flags]) == 0
    found, truth = load_decode(tmp_path), fitted.truth[fitted.truth[:, 0] > 100]
    scored = score(found.events[["onset_s", "end_s"]], truth, 20)
    assert scored.recall >= 0.8 and scored.false_count <= 1 and found.stimuli is None
    assert found.config.channels == fitted.config.channels
    time = found.arrays["time"][:, None]
    inside = ((time >= truth[:, 0]) & (time < truth[:, 1])).any(axis=1)
    brier = [np.mean((found.arrays[p] - inside) ** 2) for p in ("p_replay", "p_replay_smoothed")]
    assert brier[1] < brier[0]


@pytest.mark.slow
@pytest.mark.parametrize("detector", ["zscore", "burst"])
def test_a_comparison_detector_reads_a_recording(fitted, tmp_path, detector):
    given = (
        ("--model", fitted.model_path) if detector == "burst" else ("--config", fitted.config_path)
    )
    flags = [*given, "--detector", detector, "--start", 100, "-o", tmp_path]
    assert main(["decode", str(fitted.folder), *map(str, flags)]) == 0
    events, truth = load_decode(tmp_path).events, fitted.truth[fitted.truth[:, 0] > 100]
    assert score(events[["onset_s", "end_s"]], truth, 20).recall > 0.25
