"""The study's scoring and tuning, and the command from end to end on a small plan."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from oe_replay_plugin._cli import main, study
from oe_replay_plugin._config import parse_config
from oe_replay_plugin._pipeline import Decoder, Result
from oe_replay_plugin._study import experiments
from oe_replay_plugin._study.methods import DURATIONS_MS, METHODS, Setting, Trial, find_events


@pytest.fixture(scope="module")
def trial():
    return Trial(15, 1)


@pytest.mark.parametrize("setting", [Setting(0.99, 15.0), Setting(0.2, 0.0), Setting(0.8, 4.0)])
def test_the_models_events_are_the_decoders_own(trial, setting):
    events = {"threshold": setting.threshold, "min_duration_ms": setting.min_duration_ms}
    decoder = Decoder(trial.model, parse_config({"events": events, "decoder": {"use": "lfp"}}))
    result = Result.join([decoder.process(trial.truth.features), decoder.finish()])
    expected = result.events[["onset_s", "trigger_s", "end_s"]].tolist()
    assert len(expected) >= 2
    np.testing.assert_allclose(find_events(METHODS["lfp"], setting, result.p_replay), expected)


def test_staying_on_earns_nothing(trial):
    always = trial.tally(np.array([[0, 0.015, 15.0]]))
    assert (always.hits, always.false) == (0, 1)
    late = trial.tally(trial.truth.events[:, [0, 0, 1]] + [0.002, 0.007, 0.01], 0.0)
    assert late.hits == late.total >= 3
    np.testing.assert_allclose([late.onset_delays_ms.mean(), *late.trigger_delays_ms[:1]], [2, 7])


def test_tuning_finds_the_most_hits_within_the_budget(trial):
    method = METHODS["zscore"]
    trace = trial.trace(method, ())
    grid = [Setting(threshold, ms) for threshold in method.thresholds for ms in DURATIONS_MS]
    tallies = [trial.tally(find_events(method, setting, trace)) for setting in grid]
    chosen = trial.judge(method, trial.tune(method))
    assert (chosen.hits, chosen.false) == (max(t.hits for t in tallies if not t.false), 0)
    assert any(tally.false for tally in tallies)


@pytest.mark.slow
def test_the_command_writes_every_figure_and_table(tmp_path, monkeypatch, capsys):
    plan = experiments.Plan(1, 12, 3, 3, 2, (1.0,), (10.0, 50.0), 1, (2, 50))
    monkeypatch.setattr(study, "QUICK", plan)
    assert main(["study", "--quick", "-o", str(tmp_path)]) == 0
    assert {path.name for path in tmp_path.iterdir()} == set(study.FILES)
    assert all(imread(path).std() > 0.05 for path in tmp_path.glob("*.png"))
    scored = int(np.sum(Trial(12, 0).truth.events @ [-1, 1] >= 0.015))
    counts = json.loads((tmp_path / "study.json").read_text())["detection"]["passes 0.99"]
    assert counts == {"hits": scored, "events": scored, "false": 0}
    assert len(pd.read_csv(tmp_path / "sweeps.csv")) == 3 * 2 * len(METHODS)
    assert main(["study", "--quick", "-o", str(tmp_path)]) == 2
    assert "--force" in capsys.readouterr().err
