"""A recording with its live log: the same decisions again, and the inputs that `fit` needs."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from oe_replay_plugin._analysis.decoding.decode import decode
from oe_replay_plugin._analysis.decoding.results import load_decode
from oe_replay_plugin._cli import main
from oe_replay_plugin._config.template import plain_config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._fitting import fit
from oe_replay_plugin._log.journal import OUTCOME_WORDS, Kind, Outcome, Status, records_of
from oe_replay_plugin._pipeline import Pipeline, Result
from oe_replay_plugin._pipeline.engine import announce_spike, announce_ttl
from oe_replay_plugin._playback import logged_run
from oe_replay_plugin._playback.playing import play
from oe_replay_plugin._recordings import ArrayRecording
from oe_replay_plugin._recordings.writer import write_recording
from tests.helpers.live_rig import RATE, Rig, live_config, noise, osc_table, recorded

ARM_LINE = 7
RULES = [
    {"name": "late", "line": 1, "delay_ms": [150, 250], "catch_share": 0.3, "max_speed_cm_s": 8},
    {"name": "sham", "line": 3, "sham": True, "catch_share": 0.5, "max_per_minute": 4},
]


def part_of(recording, start, stop):
    names, steps = recording.channel_names, recording.bit_volts
    return ArrayRecording(recording.read(start, stop), RATE, names, steps, recording.units)


def run_live(rig, source, record_s, arm_edges_s=()):
    """Random buffers, with OSC in place of the ADC. Returns the sample at which Record came."""
    rng, edges = np.random.default_rng(1), list(enumerate(arm_edges_s))
    adc = [source.channel_names.index(name) for name in ("ADC1", "ADC2")]
    start, first = 0, None
    while start < source.sample_count:
        data = source.read(start, start + rng.integers(1, 3000))
        if first is None and start >= record_s * RATE:
            first, rig.recordings = start, 1
        start += data.shape[1]
        if edges and edges[0][1] * RATE < start:
            announce_ttl(rig.pipeline.engine, ARM_LINE, edges.pop(0)[0] % 2 == 0)
        rig.track(*100 * data[adc, 0])
        rig.buffer(data)
    return first


def played(model, config, recording, *args, **options):
    pipeline = Pipeline(model, config, RATE, recording.channel_names)
    return Result.join(play(pipeline, recording, *args, **options))


def in_samples(rows, offset=0):
    """Decisions or events, with times as samples after `offset`."""
    table = pd.DataFrame(rows)
    for name in {"time_s", "onset_s", "trigger_s", "end_s"} & set(table):
        table[name] = (table[name] * RATE).round() - offset
    return table


@pytest.fixture(scope="module")
def session(fitted, tmp_path_factory):
    safety = {"arm_line": ARM_LINE, "blank_ms": 40}
    folder = tmp_path_factory.mktemp("session")
    config = live_config(folder, fitted.config, position=osc_table(), rules=RULES, safety=safety)
    source = part_of(fitted.recording, 80 * RATE, 120 * RATE)
    with Rig(config, fitted.model, source.channel_names) as rig:
        offset = run_live(rig, source, 9.0, [1.0, 20.0, 27.0])
    (log,) = rig.logs()
    assert offset % 20 and not any(log.dropped.values())
    recording = part_of(source, offset, source.sample_count)
    return SimpleNamespace(config=config, log=log, offset=offset, recording=recording)


def logged(session, kind, after_s):
    table = in_samples(records_of(session.log.records, kind), session.offset)
    return table[table.iloc[:, 0] >= after_s * RATE].reset_index(drop=True)


@pytest.mark.slow
@pytest.mark.parametrize("start_s", [None, 15.0])
def test_a_recording_from_mid_acquisition_gives_the_live_decisions(
    fitted, session, caplog, start_s
):
    assert {"sent", "catch", "sham", "disarmed"} <= set(session.log.decisions.outcome)
    assert session.log.decisions.time_s.min() < 9  # so the state at Record is not the first one
    result = played(fitted.model, session.config, session.recording, start_s)
    assert result.time[0] == pytest.approx(start_s or 0.25, abs=0.002)
    for kind in (Kind.TRIGGER, Kind.EVENT, Kind.DECISION, Kind.PULSE, Kind.STATUS):
        live = logged(session, kind, result.time[0])
        assert len(live) and in_samples(records_of(result.records, kind)).equals(live)
    assert not caplog.text


@pytest.mark.slow
def test_decode_gives_them_too(fitted, session, tmp_path):
    found = decode(session.recording, fitted.model, session.config, tmp_path, log=session.log.path)
    live = session.log.decisions[session.log.decisions.time_s > session.offset / RATE + 0.25]
    words = [OUTCOME_WORDS[Outcome[name.upper()]] for name in live.outcome]
    assert list(found.stimuli.outcome) == words and list(found.stimuli.rule) == list(live.rule)
    assert np.allclose(found.stimuli.time_s, live.time_s - session.offset / RATE, 0, 1e-9)


@pytest.mark.slow
def test_the_command_takes_the_log_and_keeps_its_notes(fitted, session, tmp_path, capsys):
    recording, config = session.recording, tmp_path / "replay.toml"
    layout = {key: getattr(recording, key) for key in ("channel_names", "bit_volts", "units")}
    write_recording(tmp_path / "rat", recording.chunks(0, 8 * RATE), sample_rate=RATE, **layout)
    config.write_text(plain_config(session.config.model_dump(mode="json")), encoding="utf-8")

    def run(*more):
        words = ["decode", tmp_path / "rat", "--model", fitted.model_path, "--config", config]
        words += ["--log", session.log.path, "--force", "-o", tmp_path / "out", *more]
        assert main([str(word) for word in words]) == 0
        return load_decode(tmp_path / "out")

    found, live_s = run(), session.log.decisions.time_s - session.offset / RATE
    assert found.stimuli.time_s.tolist() == pytest.approx(live_s[live_s.between(0.25, 8)].tolist())
    assert len(found.stimuli) and found.info["notes"] == []
    (note,) = run("--seed", 5, "--stop", 1).info["notes"]
    assert "other settings in [decoder]" in note and note in capsys.readouterr().out


@pytest.mark.slow
def test_with_no_checkpoint_to_use_the_rules_go_on_from_the_log(fitted, session, monkeypatch):
    monkeypatch.setattr(logged_run, "kernel_digest", lambda: "a later one")
    recording = part_of(session.recording, 0, session.recording.sample_count)
    result = played(fitted.model, session.config, recording)
    ours, live = in_samples(result.decisions), logged(session, Kind.DECISION, 0)
    assert ours.outcome.equals(live.outcome) and np.allclose(ours.time_s, live.time_s, 0, 300)
    assert "another build" in recording.notes[0] and "agree with the log" in recording.notes[1]
    played(fitted.model, fitted.config, recording, stop_s=0.1)
    assert recording.notes == ()


@pytest.mark.slow
def test_other_settings_start_afresh_with_the_logged_inputs(fitted, session, caplog):
    config = session.config.model_copy(update={"rules": ()})
    result = played(fitted.model, config, session.recording, log=session.log.path.parent)
    assert "other settings in [rules], so decoding starts afresh" in caplog.text
    assert result.time[0] < 0.001
    x_cm = 100 * session.recording.data[session.recording.channel_names.index("ADC1"), 19::20]
    assert np.nanmedian(np.abs(result.animal_x_cm - x_cm)) < 1 and result.animal_x_cm[200] > -9
    disarmed_s = result.time[result.status & Status.DISARMED > 0] + session.offset / RATE
    assert np.allclose(disarmed_s[[0, -1]], (20, 27), atol=0.1)
    other = replace(fitted.model, diagnostics={"another": 1})
    played(other, session.config, session.recording, stop_s=0.5)
    assert "another model" in caplog.text


def test_a_run_that_decides_otherwise_says_so(fitted, session, caplog):
    silent = part_of(session.recording, 0, 20 * RATE)
    silent.data[1:32] = 0  # all but the fingerprint's channel
    played(fitted.model, session.config, silent)
    assert "decisions differ from the log's" in caplog.text


@pytest.mark.slow
def test_inputs_on_either_side_of_the_checkpoint_are_applied_once(fitted, tmp_path, caplog):
    config = live_config(tmp_path, fitted.config, position=osc_table())
    source = part_of(fitted.recording, 0, RATE)
    with Rig(config, fitted.model, source.channel_names) as rig:
        for start in range(0, RATE, 7):
            rig.recordings = int(start >= 700)
            if 8000 < start < 8400:
                rig.track(20 + start / 1000, 0)
            rig.buffer(source.read(start, start + 7))
            if start == 8995:
                live = rig.pipeline.core.tracker.smoothed.copy()
    pipeline = Pipeline(fitted.model, config, RATE, source.channel_names)
    list(play(pipeline, part_of(source, 700, 9002)))
    assert live.any() and np.array_equal(pipeline.core.tracker.smoothed, live) and not caplog.text


def test_the_gui_spikes_come_from_the_log(tmp_path, caplog):
    spikes = {"source": "gui", "gui_electrodes": ["TT1"]}
    channels = {"lfp": [1], "electrodes": [[1, 2, 3, 4]]}
    config, data = live_config(tmp_path, spikes=spikes, channels=channels), noise(3)
    recording = recorded(data[:, 30_000:])
    with pytest.raises(ReplayError, match="spikes come from the live log"):
        played(None, config, recording)
    played(None, live_config(tmp_path, position=osc_table()), recording)
    assert "There is no position" in caplog.text
    with Rig(config) as rig:
        for stop in range(600, 3 * RATE + 1, 600):
            waveform = np.full((4, 40), -stop / 100, np.float32)
            announce_spike(rig.pipeline.engine, 0, 10**6 + stop - 1, waveform)
            rig.buffer(data[:, stop - 600 : stop])
    found = played(None, config, recording).spikes
    assert len(found) >= 99 and np.all(np.diff(found[:, 2]) == 6) and found[0, 2] == 306
    assert np.allclose(found[:, 0], found[:, 2] * 100 / RATE - 1, atol=0.004)
    with pytest.raises(ReplayError, match="does not hold the GUI's spikes"):
        other = live_config(tmp_path, spikes=spikes | {"gui_electrodes": ["X"]}, channels=channels)
        played(None, other, recording)


@pytest.mark.slow
def test_the_day_is_collect_fit_stimulate(fitted, tmp_path):
    rules = [{"name": "stimulus", "max_speed_cm_s": 8}]
    config = live_config(tmp_path, fitted.config, position=osc_table(), rules=rules)
    morning = part_of(fitted.recording, 0, 42 * RATE)
    with Rig(config, None, morning.channel_names) as rig:
        offset = run_live(rig, morning, 2.0)
    (log,) = rig.logs()
    assert log.header["model_hash"] is None and log.edges.empty
    recording = part_of(morning, offset, morning.sample_count)
    recording.data[32:34] = 0  # so that position can only come from the log
    model = fit(recording, config)
    assert np.ptp(model.track.linear_cm) > 160 and model.spikes
    log.path.unlink()

    with Rig(config, model, morning.channel_names) as rig:
        run_live(rig, part_of(fitted.recording, 90 * RATE, 120 * RATE), np.inf)
    (log,) = rig.logs()
    sent_s = 90 + log.decisions.time_s[log.decisions.outcome == "sent"].to_numpy()
    starts, ends = fitted.truth[(fitted.truth[:, 0] > 90.5)].T
    inside = (sent_s[:, None] > starts) & (sent_s[:, None] < ends + 0.02)
    assert inside.any(0).mean() >= 0.7 and inside.any(1).mean() >= 0.8
    assert (log.edges.rising & (log.edges.line == 1)).sum() == len(sent_s)
