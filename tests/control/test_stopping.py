"""What ends a stimulus, what a delayed one must pass, and from when blanking counts."""

import numpy as np
import pytest

from oe_replay_plugin._config import parse_config
from oe_replay_plugin._log.journal import Input, Kind, Status, records_of
from oe_replay_plugin._native.ring import drain
from oe_replay_plugin._pipeline import Pipeline, Result
from oe_replay_plugin._pipeline.engine import run_buffer
from tests.helpers.rule_rig import (
    EMG,
    LFP,
    MODEL,
    NOISE,
    RATE,
    TABLES,
    Script,
    X,
    feed,
    outcomes,
    pulses,
)

LONG, TRAIN = {"pulse_ms": 900}, {"pulses": 8, "pulse_period_ms": 100}
GATES = {"emg_channel": EMG + 1, "emg_max_rms": 50}
GATES |= {"noise_channel": NOISE + 1, "noise_max_rms_uv": 30}


@pytest.mark.parametrize("buffer", [45, 348])
@pytest.mark.parametrize("blank_ms", [0, 80])
@pytest.mark.parametrize("disarmed_s", [0.0, 0.02, 5.0])
def test_disarming_lowers_the_line_at_once_and_ends_a_train_for_good(buffer, blank_ms, disarmed_s):
    script = Script(1.5, [0.3])
    script.ttls = [(0.1, 9, True), (0.55, 9, False), (0.55 + disarmed_s, 9, True)]
    safety = {"arm_line": 9, "blank_ms": blank_ms}
    result = script.run(LONG, TRAIN, {"delay_ms": [400, 400]}, safety=safety, buffer=buffer)
    assert pulses(result, 1)[:, 1] == pytest.approx([0.55], abs=buffer / RATE)
    assert len(pulses(result, 2)) == 3
    assert outcomes(result, 2) == ["disarmed"] and not len(pulses(result, 3))


@pytest.mark.parametrize("buffer", [45, 348, 1200])
@pytest.mark.parametrize("rule", [{"pulse_ms": 10}, {"pulse_ms": 130}, {"stimulus_ms": 200}])
def test_blanking_counts_from_the_real_edges(buffer, rule):
    result = Script(1.0, [0.3]).run(rule, safety={"blank_ms": 20}, buffer=buffer)
    ((rose_s, fell_s),) = pulses(result) + buffer / RATE
    end_s = max(fell_s, rose_s + rule.get("stimulus_ms", 0) / 1000) + 0.02
    blanked = result.status & Status.BLANKED > 0
    assert blanked[(result.time >= rose_s) & (result.time <= end_s)].all()
    assert not blanked[result.time > end_s + 0.006].any()


def test_the_logged_edges_blank_a_playback_as_the_live_run_was():
    script = Script(1.0, [0.3])
    live, again = (script.pipeline({}, safety={"blank_ms": 20}) for _ in range(2))
    for start in range(0, RATE, 500):
        run_buffer(live.engine, script.data[:, start : start + 500], 0, 1.0, 0.0)
    inputs = drain(live.journal.inputs)
    assert set(inputs[:, 1]) == {Input.EDGE}
    again.schedule_rows(inputs)
    status = Result.drain(live.journal, live.layout).status
    assert np.array_equal(again.process(script.data).status, status)
    assert not np.array_equal(script.run({}, safety={"blank_ms": 20}, buffer=RATE).status, status)


TROUBLES = {
    "not a number": lambda script: script.between(LFP, 0.6, 0.61).fill(np.nan),
    "flat": lambda script: script.between(LFP, 0.6, 0.7).fill(0),
    "muscle": lambda script: script.tone(EMG, 0.6, 0.1, 400),
    "noise": lambda script: script.tone(NOISE, 0.6, 0.1),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_guards_keep_watching_during_a_pulse(trouble):
    script, safety = Script(1.5, [0.3]), GATES | {"blank_ms": 80}
    assert pulses(script.run(LONG, safety=safety, buffer=45))[0, 1] > 1.19
    TROUBLES[trouble](script)
    assert pulses(script.run(LONG, safety=safety, buffer=45))[0, 1] == pytest.approx(0.6, abs=0.015)


def test_a_trains_own_artefacts_do_not_end_it():
    script = Script(1.5, [0.3])
    for start_s in 0.308 + 0.1 * np.arange(8):
        script.between(slice(None, X), start_s, start_s + 0.02).fill(6000)
        script.between(slice(EMG, None), start_s, start_s + 0.003).fill(6000)
        script.tone(NOISE, start_s + 0.003, 0.03, 500)
    assert len(pulses(script.run(TRAIN, safety=GATES | {"blank_ms": 60}, buffer=45))) == 8


@pytest.mark.parametrize(
    ("gate", "outcome"), [({}, "emg"), ({"max_speed_cm_s": 20}, "speed"), ({"zone": "low"}, "zone")]
)
def test_a_delayed_stimulus_meets_every_gate_when_it_leaves(gate, outcome):
    script, rule = Script(2.0, [0.4]), {"delay_ms": [1000, 1000]} | gate
    assert outcomes(script.run(rule, safety=GATES)) == ["sent"]
    if gate:
        script.data[X] = np.interp(np.arange(2 * RATE) / RATE, [0.6, 2], [0.1, 0.95])
    else:
        script.tone(EMG, 1.2, 0.4)
    result = script.run(rule, safety=GATES)
    assert outcomes(result) == [outcome] and not len(pulses(result))


def trials(starts, **decoder):
    """The seed and the outcomes of each Start of one live pipeline."""
    config = TABLES | {"rules": [{"catch_share": 0.5}], "safety": {"blank_ms": 0}}
    config = parse_config(config | {"decoder": decoder})
    pipeline = Pipeline(MODEL, config, RATE, 8, share=lambda layout: None)
    data, found = Script(12.4, 0.3 + 0.4 * np.arange(30)).data, []
    for _ in range(starts):
        pipeline.reset()
        result = Result.join(feed(pipeline, data, RATE))
        (seed,) = records_of(result.records, Kind.SEED)["seed"]
        found.append((int(seed), outcomes(result)))
    return found


def test_each_start_draws_new_catch_trials_unless_a_seed_is_set_and_the_seed_is_kept():
    first, second = trials(2)
    assert first[1] != second[1]
    assert trials(2, seed=second[0]) == [second, second]
