"""Hours of simulated data through the node and its companion: memory, the clock and the delay.

    python benchmarks/endurance.py [--hours 8]

A model is fitted on the start of a two-tetrode animal, and the next three minutes are played in a
loop, as fast as the companion can log them. Exits with 1 if a check fails. Needs psutil.
"""

import argparse
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil
from numpy.typing import NDArray

from oe_replay_plugin._analysis.scoring import Score, score
from oe_replay_plugin._config import load_config
from oe_replay_plugin._fitting import fit
from oe_replay_plugin._live.node.node import Node
from oe_replay_plugin._log.reader import read_log
from oe_replay_plugin._model.storage import save_model
from oe_replay_plugin._native.ring import READ, WRITTEN
from oe_replay_plugin._progress import progress_bar
from sim_stream._animal.animal import Animal
from sim_stream._animal.settings import AnimalSettings

RATE, BUFFER = 30_000, 696
FIT_S, LOOP_S, WINDOW_S = 120, 180, 1800
MOST_GROWTH_MB, MOST_DELAY_CHANGE_MS = 5.0, 1.0


class EdgeCounter:
    """Stands in for the GUI."""

    edges = 0

    def add_python_event(self, line: int, state: bool) -> None:
        self.edges += 1


def play(node: Node, loop: NDArray[np.float32], buffers: int) -> tuple[NDArray, float]:
    """The MB (loops, node and companion) after each loop, and the step clock's worst error in s."""
    assert node.companion.process
    processes = psutil.Process(), psutil.Process(node.companion.process.pid)
    waiting, room = node.pipeline.journal.steps.counters, node.pipeline.layout.room
    observation, step = node.pipeline.core.observation, node.pipeline.wiring.decimation
    memory_mb, error_s = [], 0.0
    with progress_bar("Playing", buffers * BUFFER // (LOOP_S * RATE), True) as bar:
        for index in range(buffers):
            start = index * BUFFER % (LOOP_S * RATE)
            node.process(loop[:, start : start + BUFFER].copy())
            last_sample = (index + 1) * BUFFER // step * step - 1
            error_s = max(error_s, abs(observation.time_s - last_sample / RATE))
            while waiting[WRITTEN] - waiting[READ] > 0.9 * room:
                if node.companion.process.poll() is not None:
                    sys.exit("The companion ended early.")
                time.sleep(0.001)
            if start + BUFFER >= LOOP_S * RATE:
                memory_mb.append([process.memory_info().rss / 1e6 for process in processes])
                bar.update(1)
    return np.array(memory_mb), error_s


def judge(triggers_s: NDArray, truth: NDArray, start_s: float, length_s: float) -> Score:
    """Score whole loops from `start_s` on; `truth` is one loop's."""
    passes = np.arange(start_s, start_s + length_s, LOOP_S)
    inside = triggers_s[(triggers_s >= start_s) & (triggers_s < start_s + length_s)]
    return score(np.c_[inside, inside], np.vstack([truth + at for at in passes]), length_s)


def run(folder: Path, loops: int, use: str) -> bool:
    """Print the figures, and say whether all checks hold."""
    animal = Animal(AnimalSettings(seconds=FIT_S + LOOP_S, tetrodes=2))
    config_path, model_path = folder / "replay.toml", folder / "model.npz"
    tables = f'\n[live]\npublish = false\n[decoder]\nuse = "{use}"\n'
    config_path.write_text(animal.config_text() + tables, encoding="utf-8")
    save_model(fit(animal, load_config(config_path), stop_s=FIT_S, progress=True), model_path)
    loop = animal.read(FIT_S * RATE, animal.sample_count)
    loop = np.hstack([loop, loop[:, :BUFFER]])
    truth = animal.events.query(f"start_s > {FIT_S}")[["start_s", "end_s"]].to_numpy() - FIT_S

    gui, buffers = EdgeCounter(), -(-loops * LOOP_S * RATE // BUFFER)
    node = Node(gui, len(loop), RATE, config_path, model_path)
    try:
        node.start_acquisition()
        memory_mb, step_error_s = play(node, loop, buffers)
    finally:
        node.close()
    log = read_log(next((folder / "logs").iterdir()))
    starts = np.rint(log.buffers["time_s"].to_numpy() * RATE)
    window_s = min(WINDOW_S, loops // 2 * LOOP_S)
    first, last = (
        judge(log.events["trigger_s"].to_numpy(), truth, start_s, window_s)
        for start_s in (0, loops * LOOP_S - window_s)
    )
    early_mb, most_mb = memory_mb[0], memory_mb.max(axis=0)

    print(f"{loops * LOOP_S / 3600:g} h, {node.pipeline.samples} samples of {buffers * BUFFER}")
    print(f"Worst error of a step's time: {step_error_s:g} s")
    print(f"Log: {log.path.stat().st_size / 1e6:.1f} MB, {len(log.events)} events")
    for name, early, most in zip(("Node", "Companion"), early_mb, most_mb, strict=True):
        print(f"{name}: {early:.1f} MB after the first loop, {most:.1f} MB at most")
    for name, part in (("First", first), ("Last", last)):
        print(
            f"{name} {window_s // 60} min: {part.hits} of {part.total} events, "
            f"{part.false_count} false, median delay {1000 * part.median_delay_s:.2f} ms"
        )
    delay_change_ms = 1000 * abs(last.median_delay_s - first.median_delay_s)
    checks = {
        "every sample counted": node.pipeline.samples == buffers * BUFFER,
        "step times exact": step_error_s < 1e-9,
        "every buffer logged at its sample": np.array_equal(starts, np.arange(buffers) * BUFFER),
        "every edge logged": len(log.edges) == gui.edges > 0,
        "nothing dropped, no fault": log.complete
        and not any([*log.dropped.values(), *node.faults]),
        "memory flat": (most_mb - early_mb).max() < MOST_GROWTH_MB,
        "delay unchanged": delay_change_ms < MOST_DELAY_CHANGE_MS,
    }
    for name, held in checks.items():
        print(f"{'ok    ' if held else 'FAILED'} {name}")
    return all(checks.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=8.0)
    parser.add_argument("--use", choices=("both", "lfp", "spikes"), default="both")
    args = parser.parse_args()
    loops = max(2, round(args.hours * 3600 / LOOP_S))
    with TemporaryDirectory() as folder:
        return 0 if run(Path(folder), loops, args.use) else 1


if __name__ == "__main__":
    sys.exit(main())
