"""The client against the real GUI, where OE_REPLAY_FALCON_GUI names one with a Falcon Output."""

import contextlib
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from oe_replay_plugin._config import load_config
from oe_replay_plugin._live.client.client import Client
from oe_replay_plugin._recordings import open_recording
from python_processor._remote import running_gui
from tests.helpers.falcon_rig import SECONDS, falcon_chain, probe_streams, write_probe_rig
from tests.helpers.stream_files import write_streams
from tests.helpers.zmq_rig import BURSTS_S, RATE, until

GUI = os.environ.get("OE_REPLAY_FALCON_GUI")
pytestmark = pytest.mark.skipif(not GUI, reason="OE_REPLAY_FALCON_GUI does not name a GUI")


def test_both_bands_arrive_as_recorded_and_pulses_come_back(tmp_path):
    """With -s it prints what it measured."""
    ap, lfp, _ = probe_streams()
    for stream in (ap, lfp):
        stream.ttl = [(number - stream.numbers[0], line) for number, line in stream.ttl]
        stream.numbers -= stream.numbers[0]
    ap.ttl += [(6500, 3), (75_000, -3)]  # the arm line rises just after a sync pulse
    source = open_recording(write_streams(tmp_path / "in", ap, lfp))
    paths = write_probe_rig(tmp_path, source, tables="[safety]\narm_line = 3")
    chain = falcon_chain(tmp_path / "out", source, load_config(paths[0]).zmq, SECONDS)
    buffers, said = [], []

    def work(gui, client):
        until(lambda: client.sender.answering, lambda: time.sleep(0.1))
        gui.acquire()
        until(lambda: client.counts.seconds > 1, lambda: time.sleep(0.1))
        gui.idle()
        time.sleep(0.5)
        gui.record()
        until(lambda: client.counts.seconds > 14.5, lambda: time.sleep(0.1))
        gui.idle()
        time.sleep(1)

    with (
        running_gui(GUI, chain, limit_s=50) as gui,
        contextlib.closing(Client(*paths, max_lag_s=1.0, say=said.append)) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        take = client._take
        client._take = lambda one: (buffers.append((one, one.data.copy())), take(one))
        working = pool.submit(work, gui, client)
        until(working.done, client.step)
        working.result()

    print(*said, client.counts, sep="\n")
    assert (client.counts.undelivered, client.reader.malformed, client.reader.lost) == (0, 0, 0)
    assert client.counts.acquisitions == 1  # the File Reader numbers its samples on after Stop
    exact = 0
    for buffer, data in buffers:
        expected = source.read(buffer.first_sample, buffer.first_sample + data.shape[1])
        exact += np.array_equal(data[[0, 1, 3]], expected[[0, 1, 3]])
    assert exact > 0.95 * len(buffers)  # all but those at the file's ends
    arm = [edge.rising for buffer, _ in buffers for edge in buffer.inputs if edge.line == 3]
    assert arm == [True, False] * (len(arm) // 2) + [True] * (len(arm) % 2) and 11 <= len(arm) <= 13

    events = next((tmp_path / "out").glob("*/Record*/exp*/rec*/events/Network*-AP/TTL"))
    states, numbers = (np.load(events / f"{name}.npy") for name in ("states", "sample_numbers"))
    after_ms = 1000 * ((numbers[states == 5, None] / RATE - BURSTS_S) % SECONDS).min(1)
    print(f"{exact} of {len(buffers)} buffers exact; pulses, in ms from their ripples: {after_ms}")
    assert len(after_ms) >= 14 and np.median(after_ms) < 80
