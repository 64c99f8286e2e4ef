"""In the real GUI: the node's time for a buffer, and the delay from an event's onset to its TTL.

    python benchmarks/gui_latency.py PATH/TO/open-ephys

A simulated animal is played in real time at each buffer size. The model is fitted on a later
stretch than the one that is played.
"""

import argparse
import contextlib
import sys
import tempfile
from pathlib import Path

import numpy as np

from oe_replay_plugin import _cli as cli
from oe_replay_plugin._analysis.scoring import score
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._log.reader import read_log
from oe_replay_plugin._recordings import Recording, open_recording
from python_processor._remote import running_gui

DEVICE_BUFFERS = (1024, 448, 128)  # at 44.1 kHz: 23.2, 10.2 and 2.9 ms
FIT_S = 90
STIMULUS_LINE = 1
COLUMNS = (
    "Buffer, ms",
    "Buffers",
    "Node's time, ms: median / 99% / 99.9% / most",
    "Events hit",
    "False",
    "Onset to TTL as stamped, ms: median (quartiles)",
    "Onset to the buffer's end, ms: median (quartiles)",
)


def command(*words: object) -> None:
    with contextlib.redirect_stdout(sys.stderr):
        if code := cli.main([str(word) for word in words]):
            sys.exit(code)


def quartiles_ms(delays_s: np.ndarray) -> str:
    if not len(delays_s):
        return "none"
    return "{1:.1f} ({0:.1f} to {2:.1f})".format(*1000 * np.percentile(delays_s, [25, 50, 75]))


def truth_as_played(animal: Path, recorded: Recording) -> np.ndarray:
    """(events, 2) seconds in the GUI's recording, found by the samples at each onset.

    On a busy computer the File Reader repeats stretches, which shifts all that follows.
    """

    def first_channel(recording: Recording) -> bytes:
        chunks = recording.chunks(stop=recorded.sample_count)
        microvolts = np.concatenate([chunk[0].copy() for chunk in chunks])
        return np.rint(microvolts / recording.bit_volts[0]).astype(np.int16).tobytes()

    source, played = first_channel(open_recording(animal)), first_channel(recorded)
    events = []
    for event in np.loadtxt(animal / "truth.csv", delimiter=",", skiprows=1, ndmin=2):
        start = 2 * int(event[0] * recorded.sample_rate)
        if start + 32 <= len(source) and (place := played.find(source[start : start + 32])) >= 0:
            events.append(event + (place - start) / 2 / recorded.sample_rate)
    return np.reshape(events, (-1, 2))


def measure(executable: Path, animal: Path, device_buffer: int, seconds: float) -> list[str]:
    """One row of the table."""
    folder = animal.with_name(f"buffer-{device_buffer}")
    folder.mkdir()
    config, chain = folder / "replay.toml", folder / "signal_chain.xml"
    config.write_bytes((animal / "replay.toml").read_bytes())
    model = animal / "model.npz"
    words = ["--recording", animal, "--buffer-ms", device_buffer / 44.1]
    command("setup", folder, "--config", config, "--model", model, *words)
    with running_gui(executable, chain, limit_s=seconds + 120) as gui:
        gui.record(seconds)

    recorded, log = open_recording(folder), read_log(*(folder / "logs").iterdir())
    rate = recorded.sample_rate
    buffer_s = float(log.buffers.samples.median()) / rate
    took_ms = 1000 * log.buffers.previous_took_s.to_numpy()[1:]
    edges = recorded.ttl_edges()
    stamped_s = edges.samples[(edges.lines == STIMULUS_LINE) & edges.rising] / rate
    buffers = np.column_stack([stamped_s, stamped_s + buffer_s])
    found = score(buffers, truth_as_played(animal, recorded), recorded.duration_s)
    return [
        f"{1000 * buffer_s:.1f}",
        f"{len(took_ms)}",
        " / ".join(f"{ms:.2f}" for ms in np.percentile(took_ms, [50, 99, 99.9, 100])),
        f"{found.hits} of {found.total}",
        f"{found.false_count}",
        quartiles_ms(found.delays_s),
        quartiles_ms(found.delays_s + buffer_s),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("executable", type=Path, help="the GUI, with the Python Processor")
    parser.add_argument("--seconds", type=float, default=35, help="played at each buffer size")
    parser.add_argument("--tetrodes", type=int, default=20)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="oe-replay-") as scratch:
        animal, fit_from_s = Path(scratch, "animal"), args.seconds + 2
        command("simulate", animal, "--seconds", fit_from_s + FIT_S, "--tetrodes", args.tetrodes)
        settings = ["--config", animal / "replay.toml", "--start", fit_from_s]
        command("fit", animal, *settings, "-o", animal / "model.npz")
        executable = args.executable.absolute()
        rows = [measure(executable, animal, size, args.seconds) for size in DEVICE_BUFFERS]
    print(f"\n{args.tetrodes} tetrodes, {args.seconds:g} s at each buffer size\n")
    for row in (COLUMNS, ["---"] * len(COLUMNS), *rows):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    try:
        main()
    except (ReplayError, OSError) as error:
        sys.exit(str(error))
