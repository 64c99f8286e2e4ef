"""A session that the first release wrote: its node, live log, samples and a decode of them.

The model is `rule_rig`'s. There are ten ripples in 4 s, position came by OSC, the rules were armed
at 0.4 s, and Record was pressed at sample 24,300.
"""

import runpy
import shutil
from unittest.mock import Mock

import numpy as np
import pytest

from oe_replay_plugin import load_model
from oe_replay_plugin._analysis.decoding.decode import decode
from oe_replay_plugin._analysis.decoding.results import load_decode
from oe_replay_plugin._cli import main
from oe_replay_plugin._config import load_config
from oe_replay_plugin._log.reader import read_log
from oe_replay_plugin._playback.alignment import align
from oe_replay_plugin._recordings import ArrayRecording
from tests.helpers.paths import STORED

SESSION = STORED / "session_v1"
LOG = SESSION / "logs" / "live.oelog"
RATE, RECORD = 15_000, 24_300
LATE = ["disarmed", "sent", "region", "sent", "catch", "catch", "region", "catch", "sent", "sent"]


def recording(first=0):
    with np.load(SESSION / "samples.npz") as arrays:
        return ArrayRecording(arrays["steps"][:, first:] * np.float32(0.195), RATE)


def decoded(source, folder):
    model, config = load_model(SESSION / "model.npz"), load_config(SESSION / "replay.toml")
    return decode(source, model, config, folder, log=LOG)


def test_the_log_opens_whole_and_aligns():
    log = read_log(LOG)
    assert log.complete and not any(log.dropped.values()) and log.faults.empty
    assert log.config.rules == load_config(SESSION / "replay.toml").rules
    assert log.decisions.outcome[log.decisions.rule == "late"].tolist() == LATE
    tables = (log.events, log.pulses, log.edges, log.buffers, log.position, log.probability)
    assert [len(table) for table in tables] == [10, 4, 28, 200, 200, 200]
    assert "disarmed" in log.status["flags"][0] and sum(map(len, log.inputs())) == 201
    assert [align(log, recording(first)) for first in (0, RECORD)] == [0, RECORD]


@pytest.mark.parametrize(("first", "count"), [(0, 20), (RECORD, 12)])
def test_its_recording_gives_its_decisions_again(tmp_path, first, count):
    found, live = decoded(recording(first), tmp_path), read_log(LOG).decisions[-count:]
    words = live.outcome.replace({"catch": "catch trial", "rate_cap": "rate cap"})
    again = found.stimuli.replace({"outcome": {"not the region": "region"}})
    assert again.outcome.tolist() == words.tolist() and again.event.tolist() == live.event.tolist()
    assert again.time_s.tolist() == pytest.approx(live.time_s.to_numpy() - first / RATE, abs=0.002)
    *before, verdict = found.info["notes"]
    assert f"Of its {count} decisions, {count} came out the same" in verdict
    assert ["another build" in note for note in before] == [True] * (first > 0)


def test_what_differs_is_said(tmp_path):
    source = recording(RECORD)
    source.data[:4, round(3.7 * RATE) - RECORD :] = 0  # the last replay's spikes
    verdict = decoded(source, tmp_path).info["notes"][-1]
    assert "some decisions differ" in verdict and "Of its 12 decisions, 11 came out" in verdict


def test_the_decode_opens_whole(tmp_path):
    stored = load_decode(SESSION / "decode")
    assert stored.events.trigger_s.tolist() == pytest.approx([0.2019, 0.6019], abs=1e-4)
    assert stored.stimuli.outcome.tolist() == ["disarmed", "disarmed", "catch trial", "sent"]
    assert len(stored.arrays["p_replay"]) == 1500 and len(stored.config.rules) == 2
    assert main(["report", str(stored.folder), "-o", str(tmp_path / "report.html")]) == 0


def test_the_node_loads_in_a_new_place_and_stimulates(tmp_path):
    shutil.copy(SESSION / "model.npz", tmp_path)
    text = "[channels]\nelectrodes = [[1], [2], [3], [4]]\nlfp = [5]\n[[rules]]\n"
    (tmp_path / "replay.toml").write_text(text + "[live]\ncompanion = false\n")
    script = shutil.copy(SESSION / "replay_node.py.txt", tmp_path / "replay_node.py")
    gui = Mock()
    node = runpy.run_path(str(script))["PyProcessor"](gui, 5, RATE)
    node.start_acquisition()
    for buffer in recording().chunks(size=300):
        node.process(buffer.copy())
    assert [call.args for call in gui.add_python_event.mock_calls].count((0, True)) == 10
