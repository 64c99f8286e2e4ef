"""The client against the real GUI, where OE_REPLAY_GUI names one that has both network plugins."""

import contextlib
import os
import time
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import numpy as np
import pytest

from oe_replay_plugin._config import load_config
from oe_replay_plugin._live.client.client import Client
from oe_replay_plugin._log.reader import read_log
from oe_replay_plugin._recordings import open_recording, write_recording
from python_processor._remote import running_gui
from python_processor._setup.writing import CHAIN, write_node
from tests.helpers.zmq_rig import RATE, bursts, until, write_rig

GUI = os.environ.get("OE_REPLAY_GUI")
pytestmark = pytest.mark.skipif(not GUI, reason="OE_REPLAY_GUI does not name a GUI executable")


def write_chain(folder, config_path, model_path, recording, audio_samples):
    """File Reader, Network Events, ZMQ Interface, Record Node."""
    write_node(folder, config_path, model_path, recording)
    tree, where = ElementTree.parse(folder / CHAIN), load_config(config_path).zmq
    chain, root = tree.find("SIGNALCHAIN"), tree.getroot()
    chain[1:3] = [
        ElementTree.fromstring(
            f'<PROCESSOR name="{name}" pluginName="{name}" libraryName="{name}" nodeId="{node}" '
            f'insertionPoint="1" type="1" index="0" processorType="{kind}">{inside}</PROCESSOR>'
        )
        for name, node, kind, inside in (
            (
                *("Network Events", 101, 1),
                "<PROCESSOR_PARAMETERS/><CUSTOM_PARAMETERS>"
                f'<NETWORKEVENTS port="{where.events_port}"/></CUSTOM_PARAMETERS>',
            ),
            (
                *("ZMQ Interface", 102, 3),
                f'<PROCESSOR_PARAMETERS stream="0" data_port="{where.data_port}"/>',
            ),
        )
    ]
    root.remove(root.find("DATAVIEWPORT"))
    ElementTree.SubElement(root, "AUDIO", sampleRate="44100", bufferSize=str(audio_samples))
    tree.write(folder / CHAIN)
    return folder / CHAIN


def test_pulses_reach_the_recording_through_a_loop_and_a_restart(tmp_path):
    """One test, because the GUI's HTTP port is fixed. With -s it prints what it measured."""
    for audio_samples in (1024, 256):
        (tmp_path / str(audio_samples)).mkdir()
        check_round_trip(tmp_path / str(audio_samples), audio_samples)


def check_round_trip(tmp_path, audio_samples):
    config_path, model_path = write_rig(tmp_path, companion=True)
    source = bursts()
    described = ("sample_rate", "channel_names", "bit_volts", "units")
    write_recording(tmp_path / "in", source.chunks(), **{k: getattr(source, k) for k in described})
    played, folder = open_recording(tmp_path / "in"), tmp_path / "out"
    chain = write_chain(folder, config_path, model_path, played, audio_samples)

    def work(gui, client):
        until(lambda: client.sender.answering, lambda: time.sleep(0.1))
        gui.acquire()
        until(lambda: client.counts.seconds > 1, lambda: time.sleep(0.1))
        gui.idle()
        until(lambda: client.silent, lambda: time.sleep(0.1))
        gui.record()
        until(lambda: client.counts.seconds > 21, lambda: time.sleep(0.1))
        gui.idle()
        time.sleep(1)

    with (
        running_gui(GUI, chain, limit_s=120) as gui,
        contextlib.closing(Client(config_path, model_path, max_lag_s=1.0)) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        working = pool.submit(work, gui, client)
        until(working.done, client.step)
        working.result()

    counts, reader = client.counts, client.reader
    assert (counts.acquisitions, counts.undelivered, reader.malformed) == (2, 0, 0)
    assert reader.assembler.lost == 0
    logs = map(read_log, (tmp_path / "logs").iterdir())
    log = max(logs, key=lambda log: log.header["acquisition"])
    sent_s = log.edges.query("line == 1 and rising")["time_s"].to_numpy()
    assert len(sent_s) >= 21  # three bursts in each turn of the file

    # The File Reader's sample numbers loop, so edges are compared by their place in the file.
    recorded = next(folder.glob("*/Record Node*/experiment*/recording*"))
    events = next(recorded.glob("events/Network_Events*/TTL"))
    states, numbers = (np.load(events / f"{name}.npy") for name in ("states", "sample_numbers"))
    first = np.load(next(recorded.glob("continuous/*/sample_numbers.npy")))[0]
    edges = numbers[abs(states) == 1][np.argmax(states[abs(states) == 1] == 1) :]
    rises, falls = edges[::2], edges[1::2]
    assert np.array_equal(rises, numbers[states == 1])
    assert len(sent_s) - 1 <= len(rises) <= len(sent_s)  # Stop may come before the last
    buffer = int(log.buffers["samples"].median())
    lengths = (falls - rises[: len(falls)]) % source.sample_count
    assert lengths.min() >= buffer
    late = (rises - first - np.rint(sent_s[: len(rises)] * RATE).astype(int)) % source.sample_count
    assert late.max() < RATE / 2
    trips_ms = 1000 * np.array(client.sender.round_trips_s)
    print(
        f"\nBuffers of {buffer} samples: {len(rises)} pulses, of which so many were stamped 0, 1, "
        f"2, ... buffers after their own: {np.bincount(late // buffer)}. "
        f"Answers took {np.median(trips_ms):.1f} ms at the median, {trips_ms.max():.1f} at most."
    )
