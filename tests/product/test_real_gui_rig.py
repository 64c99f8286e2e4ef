"""The live chain and the Arduino Output in the real GUI, where OE_REPLAY_GUI names its executable.

The GUI needs the Python Processor and Network Events, and must lack the Acquisition Board's plugin,
which asks a question when it finds no board. OE_REPLAY_SERIAL is a free path at which the GUI looks
for an Arduino, such as /dev/ttyACM0; a link to a pseudo-terminal is put there.
"""

import contextlib
import os
import select
import threading
from pathlib import Path

import pytest
import zmq

from oe_replay_plugin._log.reader import read_log
from oe_replay_plugin._recordings import open_recording
from python_processor._remote import running_gui
from tests.helpers.chain_files import command, processor, pulses, save, saved_chain, ttls
from tests.helpers.zmq_rig import bursts, free_port, write_rig

GUI, SERIAL = os.environ.get("OE_REPLAY_GUI"), os.environ.get("OE_REPLAY_SERIAL")
INPUT_LINE = 5
FIRMWARE_QUERY, FIRMWARE = b"\xf0\x79\xf7", b"\xf0\x79\x02\x05A\x00\xf7"
PORT_OF_PIN_13, BIT_OF_PIN_13 = 0x91, 0x20


@contextlib.contextmanager
def arduino(wire_port=None):
    """Yields pin 13's levels. A wire takes them to `INPUT_LINE` of Network Events on this port."""
    import pty
    import tty

    levels, stop, (ours, theirs) = [], threading.Event(), pty.openpty()
    tty.setraw(theirs)

    def firmata():
        with zmq.Context() as context, context.socket(zmq.DEALER) as wire:
            wire.linger, heard = 0, b""
            if wire_port:
                wire.connect(f"tcp://127.0.0.1:{wire_port}")
            while not stop.is_set():
                if select.select([ours], [], [], 0.05)[0]:
                    heard = heard[-2:] + os.read(ours, 1)
                    if heard == FIRMWARE_QUERY:
                        os.write(ours, FIRMWARE)
                    elif heard[0] == PORT_OF_PIN_13 and len(heard) == 3:
                        levels.append(bool(heard[1] & BIT_OF_PIN_13))
                        if wire_port:
                            wire.send_multipart(
                                [b"", b"TTL Line=%d State=%d" % (INPUT_LINE, levels[-1])]
                            )

    Path(SERIAL).symlink_to(os.ttyname(theirs))
    thread = threading.Thread(target=firmata)
    thread.start()
    try:
        yield levels
    finally:
        stop.set()
        thread.join()
        Path(SERIAL).unlink()
        os.close(ours)
        os.close(theirs)


def record(folder, seconds):
    with running_gui(GUI, folder / "signal_chain.xml", limit_s=300) as gui:
        gui.record(seconds)


@pytest.mark.skipif(not (GUI and SERIAL), reason="OE_REPLAY_GUI or OE_REPLAY_SERIAL is not set")
def test_the_rig(tmp_path, capsys):
    """One test, because the GUI's HTTP port is fixed. With -s it prints the round trips."""
    camera = pulses(1, 100, 0.2, 0.9, 1.1, 1.7, 2.5)
    oebin = save(tmp_path / "played", bursts(ttls(camera), seconds=60))
    for name in ("live", "free", "taken"):
        (tmp_path / name).mkdir()
    the_live_chain_opens_with_no_board(tmp_path / "live")
    assert stimuli(tmp_path / "free", oebin, "line = 8") == (3, 3, "")
    count, ours, fault = stimuli(tmp_path / "taken", oebin, "line = 1\nsham = true")
    assert (count, ours) == (5, 0) and "Processor 100 sends TTLs on line 1" in fault
    for buffer_ms in (23.2, 5.8):
        (folder := tmp_path / f"proof {buffer_ms}").mkdir()
        capsys.readouterr()
        the_rig_is_proved(folder, oebin, buffer_ms)
        printed = capsys.readouterr().out
        assert "10 pulses sent, 10 came back on line 5" in printed
        with capsys.disabled():
            print(buffer_ms, *(line for line in printed.splitlines() if "Round trip" in line))


def the_live_chain_opens_with_no_board(folder):
    config, _ = write_rig(folder)
    assert command("setup", folder, "--config", config, "--model", "none.npz", "--collect") == 0
    with running_gui(GUI, folder / "signal_chain.xml", limit_s=120) as gui:
        assert "Python Processor" in [each["name"] for each in gui.get_processors()]
        gui.delete_processor(100)
        assert 100 not in [each["id"] for each in gui.get_processors()]


def stimuli(folder, oebin, rule):
    """How many pulses the Arduino gave, how many the node sent, and the log's faults."""
    config, model = write_rig(folder, rule, companion=True)
    words = ["--config", config, "--model", model, "--recording", oebin, "--output", "arduino"]
    assert command("setup", folder, *words) == 0
    with arduino() as levels:
        record(folder, 6)
    edges, log = open_recording(folder).ttl_edges(), read_log(*(folder / "logs").iterdir())
    ours = edges.rising & (edges.sources == 101) & (edges.lines != 2)
    return sum(levels), ours.sum(), " ".join(log.faults.text)


def the_rig_is_proved(folder, oebin, buffer_ms):
    (config, model), port = write_rig(folder, "line = 8"), free_port()
    streams = [("File_Reader-100.data", 4, 30_000)]
    played = f'selected_file="{oebin}" start_time="00:00:00.000" end_time="00:01:00.000"'
    listening = f'<CUSTOM_PARAMETERS><NETWORKEVENTS port="{port}"/></CUSTOM_PARAMETERS>'
    chain = saved_chain(
        folder / "mine.xml",
        processor("File Reader", 100, f"<PROCESSOR_PARAMETERS {played}/>", streams),
        processor("Network Events", 101, listening, streams),
        processor("Record Node", 102, "", streams),
    )
    node, proof, options = folder / "node", folder / "proof", ["--config", config]
    words = ["--model", model, "--chain", chain, "--output", "arduino", "--buffer-ms", buffer_ms]
    assert command("setup", node, *options, *words) == 0
    assert command("prove", *options, "--chain", node / "signal_chain.xml", "-o", proof) == 0
    with arduino(port) as levels:
        record(proof, 13)
    assert levels == [True, False] * 10
    assert command("prove", *options, "--recording", proof, "--input-line", INPUT_LINE) == 0
    assert command("prove", *options, "--recording", proof, "--input-line", 1) == 1
