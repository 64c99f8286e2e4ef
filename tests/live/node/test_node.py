"""The node, called from Python as the GUI calls it."""

import gc
import shutil
import sys
import types

import numpy as np
import pytest

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._live.node.node import Node
from oe_replay_plugin._log.journal import Input
from oe_replay_plugin._log.reader import read_log
from oe_replay_plugin._native.ring import drain
from tests.helpers.node_files import (
    NO_COMPANION,
    RATE,
    around_events,
    buffers_of,
    offline,
    with_companion,
    write_config,
)

STIMULUS, REPLAY = 0, 1


class Gui:
    """Keeps the edges, stamped as the GUI does."""

    def __init__(self):
        self.sample, self.edges, self.broken = 0, [], False

    def add_python_event(self, line, state):
        assert type(line) is int and type(state) is bool
        if self.broken:
            raise RuntimeError("no queue")
        self.edges.append((self.sample, line, state))

    def start(self, node):
        self.sample, self.edges = 0, []
        node.start_acquisition()

    def play(self, node, buffers, until_high=False):
        output = []
        for buffer in buffers:
            output.append(buffer.copy())
            node.process(output[-1])
            self.sample += buffer.shape[1]
            if until_high and self.edges:
                assert sorted(self.edges[i][1:] for i in (0, 1)) == [(0, True), (1, True)]
                break
        assert self.edges or not until_high
        return np.hstack(output)


@pytest.fixture(scope="module")
def data(fitted):
    return around_events(fitted)


@pytest.fixture
def gui():
    return Gui()


@pytest.fixture
def load(fitted, gui, tmp_path):
    """Makes a node and starts acquisition."""

    def load(*extra, model=fitted.model_path, collect=False, **replaced):
        config = write_config(fitted, tmp_path, *extra, **replaced)
        names = fitted.recording.channel_names
        node = Node(gui, len(names), RATE, config, model, collect=collect, channel_names=names)
        gui.start(node)
        return node

    return load


@pytest.mark.parametrize("size", [29, 696, 4096])
def test_it_gives_the_offline_result_and_pulses_of_real_length(
    fitted, gui, load, data, tmp_path, size
):
    node, buffers = load(), buffers_of(data, size)
    output = gui.play(node, buffers)
    edges, expected = offline(fitted, tmp_path / "replay.toml", buffers)
    assert gui.edges == edges and not node.faults
    assert output.tobytes() == expected.tobytes()
    assert output[:-2].tobytes() == np.hstack(buffers)[:-2].tobytes()
    assert output[-2].max() > 9000 * fitted.recording.bit_volts[-2]
    for line, least in ((STIMULUS, 0.010 * RATE), (REPLAY, 1)):
        samples, _, states = np.array([edge for edge in gui.edges if edge[1] == line]).T
        assert len(states) >= 4 and states[::2].all() and not states[1::2].any()
        assert np.diff(samples)[::2].min() >= least


def test_odd_values_in_other_channels_pass_bit_for_bit(gui, load, data):
    buffer = data[:, :696].copy()
    buffer.view(np.uint32)[3, :4] = [0x7FA00001, 0x80000000, 0xFF800000, 1]
    assert gui.play(load(), [buffer])[:-2].tobytes() == buffer[:-2].tobytes()


def test_the_concurrent_hooks_run_no_bytecode_and_process_calls_no_python(load, data):
    node, buffer, called = load(), data[:, :696].copy(), []
    for hook in (node.start_recording, node.stop_recording, node.stop_acquisition):
        assert isinstance(hook, types.BuiltinFunctionType)
    sys.setprofile(lambda frame, event, _: event == "call" and called.append(frame.f_code.co_name))
    node.start_recording("a name")
    node.handle_ttl_event(100, "TTL", 0, 11, True)
    node.process(buffer)
    node.stop_recording()
    node.stop_acquisition()
    sys.setprofile(None)
    # Only on older Pythons does numba tell a profiler of its native calls.
    in_python = [name for name in called if name not in ("announce_ttl", "run_buffer")]
    assert in_python == ["handle_ttl_event", "process"]
    assert node.pipeline.samples == 696


@pytest.mark.slow
@pytest.mark.parametrize("how", ["start", "reload", "failed reload", "other lines"])
def test_a_line_left_high_falls_in_the_next_first_buffer(gui, load, data, how):
    node, buffers = load(), buffers_of(data, 696)
    first_output = gui.play(node, buffers)
    first_edges = gui.edges
    gui.start(node)
    gui.play(node, buffers, until_high=True)
    node.stop_acquisition()
    if how == "failed reload":
        with pytest.raises(ReplayError):
            load("nonsense")
    moved = {"line": "line = 5", "replay_line": "replay_line = 6"} if how == "other lines" else {}
    gui.start(node := node if how == "start" else load(**moved))
    assert gui.play(node, buffers).tobytes() == first_output.tobytes()
    assert sorted(gui.edges[:2]) == [(0, STIMULUS, False), (0, REPLAY, False)]
    assert gui.edges[2:] == [(s, line + 4 * bool(moved), up) for s, line, up in first_edges]


def test_no_edge_is_sent_for_a_line_that_was_low(gui, load, data):
    gui.play(load(), buffers_of(data, 696))
    assert gui.edges
    gui.play(load(), buffers_of(data, 696)[:3])
    assert not gui.edges


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.slow
@pytest.mark.parametrize(
    "spoil",
    [
        lambda buffer: buffer[:-1],
        lambda buffer: buffer.astype(np.float64),
        lambda buffer: buffer.astype(">f4"),
        lambda buffer: buffer[0],
        lambda buffer: buffer[None],
        read_only,
        lambda buffer: buffer[:2, :2].tolist(),
        lambda buffer: None,
        lambda buffer: "text",
    ],
)
def test_a_bad_buffer_lowers_the_lines_and_is_reported_later(gui, load, data, spoil, capsys):
    node, buffers = load(), iter(buffers_of(data, 696))
    gui.play(node, buffers, until_high=True)
    bad = spoil(next(buffers))
    before = np.copy(bad)
    node.process(bad)
    node.process(bad)
    assert np.array_equal(bad, before)
    assert gui.edges[2:] == [(gui.sample, STIMULUS, False), (gui.sample, REPLAY, False)]
    assert len(node.faults) == 1 and capsys.readouterr() == ("", "")
    gui.play(node, buffers)
    assert gui.edges[4][2], "the next edge is a later event's rise"
    gui.start(node)
    assert "could not take a buffer" in capsys.readouterr().out and not node.faults


def test_a_line_falls_as_soon_as_the_gui_takes_edges_again(gui, load, data):
    node, buffers = load(), iter(buffers_of(data, 696))
    gui.play(node, buffers, until_high=True)
    gui.broken = True
    gui.play(node, [next(buffers) for _ in range(3)])
    assert "no queue" in node.faults[0]
    gui.broken = False
    gui.play(node, [next(buffers)])
    assert [edge[1:] for edge in gui.edges[2:]] == [(STIMULUS, False), (REPLAY, False)]


def test_the_arm_line_counts_from_1_in_the_config_and_0_in_the_gui(gui, load, data):
    node = load(blank_ms="blank_ms = 0\narm_line = 3")
    for line, armed in ((3, False), (2, True)):
        gui.start(node)
        node.handle_ttl_event(100, "TTL", 12345, line, True)
        gui.play(node, buffers_of(data, 696))
        assert {edge[1] for edge in gui.edges} == ({STIMULUS, REPLAY} if armed else {REPLAY})


def test_the_guis_spikes_are_taken_by_name_and_only_if_asked_for(gui, load, data, tmp_path):
    names = [f"Tetrode {number}" for number in range(1, 9)]
    waveform = np.outer([1, 2, 3, 4], [0, -50, 10]).astype(np.float32)
    for source, count in (("detect", 0), ("gui", 1)):
        extra = f"[spikes]\nsource = '{source}'\ngui_electrodes = {names}\n[live]\ncompanion=false"
        node = load(extra, model=tmp_path / "none.npz", collect=True)
        for name in ("TETRODE 3", "Stereotrode 1"):
            node.handle_spike(104, name, 4, 3, 5000, 0, waveform)
        gui.play(node, buffers_of(data, 696)[:1])
        rows = drain(node.pipeline.journal.inputs)
        assert len(rows) == len(node.faults) == count
    assert rows[0, 1:3].tolist() == [Input.SPIKE, 2] and rows[0, 4:].tolist() == [50, 100, 150, 200]
    assert "Stereotrode 1" in node.faults[0]
    node.handle_spike(None, None, None, None, None, None, None)
    node.handle_spike(104, "Tetrode 1", 4, 3, "soon", 0, waveform[0])
    node.handle_ttl_event(None, None, None, None, None)
    assert len(node.faults) == 4


def test_the_guis_spikes_get_their_true_times(gui, load, data, tmp_path):
    """The Spike Detector searches up to 100 samples before a buffer's end, and then to the peak."""
    extra = f"[spikes]\nsource = 'gui'\ngui_electrodes = {list('abcdefgh')}\n{NO_COMPANION}"
    node, rng = load(extra, model=tmp_path / "none.npz", collect=True), np.random.default_rng(0)
    crossings = np.sort(rng.integers(50 * 696 - 100, size=1000))
    peaks = crossings + rng.integers(1, 6, len(crossings))
    for number, buffer in enumerate(buffers_of(data, 696)[:50]):
        for peak in peaks[(crossings + 99) // 696 == number].tolist():
            node.handle_spike(104, "a", 4, 3, 10**7 + peak, 0, np.ones((4, 3), np.float32))
        node.process(buffer)
    errors = drain(node.pipeline.journal.inputs)[:, 3] - peaks
    assert np.abs(errors[500:]).max() <= 6


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "outcome"), [(False, "disarmed"), (True, "bad_data")])
def test_a_stimulus_that_still_waits_gets_a_decision(gui, load, data, tmp_path, fault, outcome):
    node = load(with_companion(), lockout_ms="delay_ms = [9000, 9000]")
    gui.play(node, buffers_of(data, 696))
    if fault:
        node.process(None)
    node.close()
    log = read_log(*(tmp_path / "logs").iterdir())
    decisions = log.decisions.sort_values("event")
    assert decisions.outcome.tolist() == [outcome] + ["lockout"] * (len(log.events) - 1)
    assert decisions.trigger_s.tolist() == log.events.trigger_s.tolist() and log.pulses.empty


def test_it_collects_until_there_is_a_model(fitted, gui, load, data, tmp_path, capsys):
    model = tmp_path / "model.npz"
    gui.play(load(model=model, collect=True), buffers_of(data, 696))
    assert not gui.edges and "only collects" in capsys.readouterr().out
    shutil.copy(fitted.model_path, model)
    gui.play(load(model=model, collect=True), buffers_of(data, 696))
    assert gui.edges and not capsys.readouterr().out
    model.write_bytes(b"cut short")
    with pytest.raises(ReplayError, match="damaged"):
        load(model=model, collect=True)


def test_what_is_wrong_is_named_at_load(fitted, gui, load, tmp_path):
    with pytest.raises(ReplayError, match="lockout_ms"):
        load(lockout_ms="lockuot_ms = 200")
    with pytest.raises(ReplayError, match=r"none\.npz does not exist"):
        load(model=tmp_path / "none.npz")
    files, count = (tmp_path / "replay.toml", fitted.model_path), fitted.recording.channel_count
    with pytest.raises(ReplayError, match="number of channels is 16"):
        Node(gui, 16, RATE, *files)
    with pytest.raises(ReplayError, match="sample rate in Hz is 2500"):
        Node(gui, count, 2500.0, *files)


@pytest.mark.slow
def test_the_companion_ends_with_its_node_and_logs_faults(gui, load, data, tmp_path):
    live = with_companion()
    old = load(live)
    child = old.companion.process
    gui.play(old, buffers_of(data, 696), until_high=True)
    old.process(None)
    edges = gui.edges
    new = load(live)  # the old node lives on, and the new one needs its port
    assert child.poll() is not None and not new.companion.warnings
    log = read_log(*(tmp_path / "logs").iterdir())
    assert np.round(log.edges.time_s * RATE).tolist() == [edge[0] for edge in edges]
    assert log.edges.rising.tolist() == [True, True, False, False]
    assert "could not take a buffer" in log.faults.text[0]
    child = new.companion.process
    assert child.poll() is None
    del new
    gc.collect()
    assert child.poll() is not None
