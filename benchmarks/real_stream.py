"""The node in the embedding host, on a wideband stream built from real parts.

    python benchmarks/real_stream.py FOLDER

The spike trains and the position are the linear track's. Each unit has the real waveforms of one
of RatGPS's cells, which FOLDER must hold, on wires in another order. The LFP is a real recording,
with a real ripple laid on each population burst. The parts come from different animals.

The commands `fit` and `setup` see five minutes of running and two of rest. The host then plays
three more minutes of rest through the generated script, in 3 ms buffers. It needs Linux, Python
3.10 or 3.11, a C compiler, and 3 GB of scratch space.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from animals.recordings import axona_spikes, shared_sessions
from scipy import signal

from oe_replay_plugin import _cli as cli
from oe_replay_plugin import open_recording
from oe_replay_plugin._analysis.evaluation.bursts import reference_bursts
from oe_replay_plugin._analysis.evaluation.matching import match
from oe_replay_plugin._recordings.writer import write_recording

from tests.helpers import real_lfp  # isort: skip
from tests.helpers.embedding import build_host, run_host  # isort: skip

RATE, BUFFER, NOISE_UV = 30_000, 90, 10.0
RUNNING_S, FITTED_S, SECONDS = 300, 420, 600
CONFIG = """\
[channels]
electrodes = {electrodes}
lfp = [1, 5]
[spikes]
threshold_uv = 60
[position]
source = "adc"
channels = ["ADC1", "ADC2"]
[[rules]]
line = 1
[safety]
blank_ms = 0
[live]
companion = false
"""


def cell_waveforms(path: Path) -> list[np.ndarray]:
    """For each sorted cell, (spikes, 4, samples) in µV at `RATE`, with the peak downwards."""
    cells = []
    for tetrode in (n for n in range(5, 9) if path.with_suffix(f".{n}").exists()):
        _, waveforms, clusters = axona_spikes(path, tetrode)
        waveforms = -signal.resample_poly(waveforms, RATE, 48_000, axis=2)
        waveforms *= signal.windows.tukey(waveforms.shape[2], 0.25)
        cells += [waveforms[clusters == one] for one in np.unique(clusters[clusters > 0])]
    return cells


def write_stream(cells: list[np.ndarray], folder: Path) -> tuple[np.ndarray, int]:
    """Returns the rest's population bursts on the stream's clock, and the number of tetrodes."""
    rng, session = np.random.default_rng(0), next(shared_sessions())
    first_s = session.maze[1] - RUNNING_S
    features, units = session.between((first_s, first_s + SECONDS - 0.01))
    bursts_s = reference_bursts(*session.between(session.rests["rest 1"])) - first_s
    bursts_s = bursts_s[bursts_s[:, 1] < SECONDS - 1]
    lfp = real_lfp.without_bursts(real_lfp.background("noisy"))
    lfp = np.vstack(
        [real_lfp.half_of(lfp, *half, 2) for half in ((0, FITTED_S), (1, SECONDS - FITTED_S))]
    )
    peaks_uv = rng.uniform(60, 160, len(bursts_s))
    lfp = real_lfp.plant(lfp, bursts_s.mean(1) - 0.05, peaks_uv, real_lfp.ripples(), rng)
    lfp = signal.resample_poly(lfp.astype(np.float32), RATE, real_lfp.RATE_HZ).T
    numbers, tetrodes = np.unique(features.spike_electrodes, return_inverse=True)
    wires = [rng.permutation(4) for _ in range(units.max() + 1)]
    starts, count = ((features.spike_times - first_s) * RATE).astype(int), 4 * len(numbers)

    def chunks():
        spill = np.zeros((count, RATE), np.float32)
        for first in range(0, SECONDS * RATE, RATE):
            spikes = np.hstack([spill, np.zeros_like(spill)])
            for spike in range(*np.searchsorted(starts, (first, first + RATE))):
                own, at = cells[units[spike] % len(cells)], starts[spike] - first
                rows = 4 * tetrodes[spike] + wires[units[spike]]
                spikes[rows, at : at + own.shape[2]] += own[rng.integers(len(own))]
            data, spill = np.hsplit(spikes, 2)
            data += NOISE_UV * rng.standard_normal(data.shape, np.float32)
            data += lfp[np.arange(count) // 4 % 2, first : first + RATE]
            times_s = first_s + (first + np.arange(RATE)) / RATE
            frames = np.maximum(np.searchsorted(features.position_times, times_s) - 1, 0)
            yield np.vstack([data, features.position[frames].T / 100]).astype(np.float32)

    write_recording(
        folder,
        chunks(),
        sample_rate=RATE,
        channel_names=[*(f"CH{n + 1}" for n in range(count)), "ADC1", "ADC2"],
        bit_volts=[0.195] * count + [1.5e-4] * 2,
        units=["uV"] * count + ["V"] * 2,
    )
    return bursts_s, len(numbers)


def run(path: Path, folder: Path) -> None:
    rat, config, model = folder / "rat", folder / "replay.toml", folder / "model.npz"
    bursts_s, tetrodes = write_stream(cell_waveforms(path), rat)
    electrodes = (1 + np.arange(4 * tetrodes)).reshape(-1, 4).tolist()
    config.write_text(CONFIG.format(electrodes=electrodes), encoding="utf-8")
    for words in (
        ["fit", rat, "--config", config, "--stop", FITTED_S, "-o", model],
        ["setup", folder / "node", "--config", config, "--model", model],
    ):
        if cli.main([*map(str, words)]):
            raise SystemExit(1)
    recording = open_recording(rat)
    with (folder / "in").open("wb") as file:
        for second in recording.chunks(FITTED_S * RATE, size=100 * BUFFER):
            second.reshape(len(second), -1, BUFFER).transpose(1, 0, 2).tofile(file)
    build_host(folder)
    steps = ["choose", folder / "node", "play", folder / "in", folder / "out"]
    reports = run_host(folder, recording.channel_count, float(RATE), BUFFER, steps)
    if reports["code"] or reports["releases"] != ["0"]:
        raise SystemExit(reports["text"])
    # An edge is stamped at its buffer's first sample, and leaves at its last.
    rises = [sample + BUFFER for sample, line, rising in reports["edges"][0] if rising and not line]
    judged_s = bursts_s[bursts_s[:, 0] > FITTED_S] - FITTED_S
    found = match(np.array(rises) / RATE, judged_s, SECONDS - FITTED_S)
    print(
        f"{len(rises)} TTLs: during {found.found} of {found.events} bursts, a median of "
        f"{found.delay_ms:.0f} ms after their start, and {found.false} outside them."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    path = next(parser.parse_args().folder.rglob("83812141.pos"), None)
    if path is None:
        parser.error("FOLDER lacks RatGPS's r1838_10-12-14")
    with tempfile.TemporaryDirectory() as scratch:
        run(path, Path(scratch))


if __name__ == "__main__":
    main()
