"""The node in the real GUI, where OE_REPLAY_GUI names its executable.

The GUI needs a display, a sound device and the Python Processor. Its HTTP port is fixed, so run
these tests without -n.
"""

import os
import time

import numpy as np
import pandas as pd
import pytest

from oe_replay_plugin import Controller, decode, load_config, simulate
from oe_replay_plugin._cli import main
from oe_replay_plugin._fitting.blocks import within
from oe_replay_plugin._log.reader import read_log
from oe_replay_plugin._recordings import open_recording
from python_processor._remote import running_gui
from tests.helpers.node_files import RATE, buffers_of, offline, set_up, with_companion, write_config

EXECUTABLE = os.environ.get("OE_REPLAY_GUI", "")
PLAY_S, LEARN_S, CYCLES = 35, 240, 40
pytestmark = pytest.mark.skipif(not EXECUTABLE, reason="OE_REPLAY_GUI does not name the GUI")


def cycle(gui):
    for _ in range(CYCLES):
        for change, mode in (
            (gui.acquire, "ACQUIRE"),
            (gui.record, "RECORD"),
            (gui.acquire, "ACQUIRE"),
            (gui.idle, "IDLE"),
        ):
            change()
            time.sleep(0.15)
            assert gui.status() == mode


def test_the_gui_records_what_decode_finds_and_survives_40_cycles(fitted, tmp_path):
    folder = tmp_path / "Zoë's rat"
    config = write_config(fitted, tmp_path, with_companion())
    assert set_up(folder, config, fitted.model_path, "--recording", fitted.folder) == 0
    with running_gui(EXECUTABLE, folder / "signal_chain.xml", limit_s=600) as gui:
        gui.record(PLAY_S)
        recorded = open_recording(folder)
        log = read_log(*(tmp_path / "logs").iterdir())
        cycle(gui)
    logs = [read_log(path) for path in (tmp_path / "logs").iterdir()]
    assert len(logs) == 1 + CYCLES, "the node got data in every cycle"
    assert all(each.complete and each.faults.empty for each in logs)

    assert recorded.first_sample_number == 0 and recorded.duration_s > PLAY_S / 2
    expected = fitted.recording.read(0, recorded.sample_count)
    steps = fitted.recording.bit_volts[:, None]
    difference = np.rint(recorded.read(0, recorded.sample_count) / steps) - np.rint(
        expected / steps
    )
    assert not difference[:-2].any(), "the other channels are unchanged"

    words = ["decode", fitted.folder, "--model", fitted.model_path, "--config", config]
    words += ["--stop", recorded.duration_s, "-o", tmp_path / "decoded"]
    assert main([str(word) for word in words]) == 0
    events, stimuli = (
        pd.read_csv(tmp_path / "decoded" / f"{n}.csv") for n in ("events", "stimuli")
    )
    sent = events[events.event.isin(stimuli.event[stimuli.outcome == "sent"])]
    size, edges = log.buffers.samples.max(), recorded.ttl_edges()
    buffer_s = size / RATE
    settled_s = recorded.duration_s - 0.5  # the Record Node may lose what comes as it stops
    # A line has one edge in a buffer, so events in quick succession queue or share a pulse.
    apart = events[events.trigger_s - events.end_s.shift(fill_value=-1) > 4 * buffer_s]
    for line, due_s in ((1, sent.trigger_s), (2, apart.trigger_s)):
        rose_s = edges.samples[(edges.lines == line) & edges.rising] / RATE
        misses_s = [abs(rose_s - time_s).min() for time_s in due_s[due_s < settled_s]]
        assert len(misses_s) >= 4 and max(misses_s) <= buffer_s
    offline_edges, offline_output = offline(fitted, config, buffers_of(expected, size))
    recorded_edges = zip(edges.samples, edges.lines - 1, edges.rising, strict=True)
    assert sorted(edge for edge in recorded_edges if edge[0] < settled_s * RATE) == sorted(
        edge for edge in offline_edges if edge[0] < settled_s * RATE
    )

    written = recorded.read(0, recorded.sample_count)[-2:] / steps[-2:]
    with np.load(tmp_path / "decoded" / "posterior.npz") as posterior:
        at_steps = written[0, np.rint(posterior["time"] * RATE).astype(int)] / 10_000
        assert at_steps.max() > 0.99 and abs(at_steps - posterior["p_replay"]).max() < 1e-4
    error_steps = written[:, : offline_output.shape[1]] - offline_output[-2:] / steps[-2:]
    assert abs(error_steps).max() < 1, "both outputs match at every sample"


def test_from_no_model_to_stimuli_on_one_arms_replays_in_one_acquisition(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))  # the GUI may be given another home
    truth = simulate(tmp_path / "rat", seconds=LEARN_S + 10, track="two-arm")
    config, folder = tmp_path / "replay.toml", tmp_path / "empty"
    text = (tmp_path / "rat" / "replay.toml").read_text(encoding="utf-8")
    config.write_text(text.replace("# region =", "region =") + with_companion(), encoding="utf-8")
    words = ["setup", folder, "--config", config, "--learn", "--recording", tmp_path / "rat"]
    assert main([str(word) for word in words]) == 0

    with running_gui(EXECUTABLE, folder / "signal_chain.xml", limit_s=900) as gui:
        gui.record(LEARN_S)
        recorded = open_recording(folder)
        assert not Controller(load_config(config)).disarm()["armed"]
        cycle(gui)
    logs = sorted(
        map(read_log, (tmp_path / "logs").glob("*.oelog")),
        key=lambda log: log.header["acquisition"],
    )
    assert len(logs) == 1 + CYCLES and all(log.complete and log.faults.empty for log in logs)
    log = logs[0]
    assert all(later.models["sample"][0] == 0 and later.pulses.empty for later in logs[1:])

    edges, buffer_s = recorded.ttl_edges(), log.buffers.samples.max() / RATE
    rose_s = edges.samples[(edges.lines == 1) & edges.rising] / RATE
    left_s = truth.query("arm == 'left'")[["start_s", "end_s"]].to_numpy() + np.array(
        [-buffer_s, 0.05]
    )
    assert len(rose_s) >= 5 and (~within(rose_s, left_s)).sum() <= 1
    swapped = np.searchsorted(log.buffers.time_s, log.models.time_s) + 1
    took_ms = 1000 * log.buffers.previous_took_s
    print(
        log.models[["time_s", "missing"]].to_string(), f"{len(rose_s)} stimuli from {rose_s[0]} s"
    )
    print(
        f"{(~within(rose_s, left_s)).sum()} wrong; {(left_s[:, 0] > rose_s[0] - 0.2).sum()} replays"
    )
    print(f"Buffers: median {took_ms.median():.2f} ms; with a swap {took_ms[swapped].tolist()}")

    again = decode(recorded, None, None, tmp_path / "again", log=log.path)
    logged = log.decisions[log.decisions.time_s < recorded.duration_s]
    assert again.stimuli.time_s.tolist() == logged.time_s.tolist()
    assert again.stimuli.outcome.eq("sent").tolist() == logged.outcome.eq("sent").tolist()
