"""The node's speed on one core, beside its targets, scipy and non_local_detector.

    python benchmarks/speed.py [--only ROW ...] [--peer-python PATH] [--refit]

The first run simulates an animal and fits the default model, and keeps both (0.7 GB) in --cache.
"""

import argparse
import contextlib
import io
import os
import platform
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numba
import numpy as np
import platformdirs
import psutil
from scipy import signal
from speed_workload import (
    BIN_CM,
    BURST_S,
    FITTED_UNTIL_S,
    RATE_HZ,
    SECONDS,
    TETRODES,
    Workload,
    buffers,
)

from oe_replay_plugin._analysis.decoding.decode import decode
from oe_replay_plugin._demo.host import BUFFER_SAMPLES, Host
from oe_replay_plugin._fitting.labels import label
from oe_replay_plugin._fitting.spikes.spike_model import fit_intensities
from oe_replay_plugin._inference.likelihoods.marks import evaluate_mark, make_spike_likelihood
from oe_replay_plugin._live.node.node import Node
from oe_replay_plugin._pipeline import Result
from oe_replay_plugin._recordings import load_features

SHORT_BUFFER_SAMPLES = 90
TRAINING_SPIKES = 50_000
PEER_SECONDS = 3

_LOAD = """
began = clock()
from oe_replay_plugin.live.node import Node
node = Node(None, int(sys.argv[1]), float(sys.argv[2]), *sys.argv[3:])
print(clock() - began)
node.close()
"""
_DECODE = """
from oe_replay_plugin import decode, load_model, open_recording
model, recording, out = load_model(sys.argv[1]), open_recording(sys.argv[2]), sys.argv[3]
decode(recording, model, None, out, stop_s=0.1, force=True)
began = clock()
decode(recording, model, None, out, stop_s=float(sys.argv[4]), force=True)
print(clock() - began)
"""


@dataclass
class Played:
    """Arrays are (buffers,): seconds in `process`, in `sosfilt` and in an empty `process`."""

    buffer_s: float
    took_s: np.ndarray
    scipy_s: np.ndarray
    empty_s: np.ndarray
    spikes_hz: np.ndarray  # on one tetrode

    @property
    def speed(self) -> float:
        return self.buffer_s / self.took_s.mean()


class Benchmark:
    """Each row is a method that yields (work, target, measured, whether the target is met)."""

    def __init__(self, work: Workload, scratch: Path, peer_python: str, clock) -> None:
        self.work, self.scratch, self.peer_python, self.clock = work, scratch, peer_python, clock

    def play(self, tetrodes=TETRODES, size=BUFFER_SAMPLES, use="both", data=None) -> Played:
        """Time `Node.process`. The journal is emptied between buffers, as the companion would."""
        channels, *paths = self.work.node_files(self.scratch, tetrodes, use)
        names = [f"CH{wire + 1}" for wire in range(4 * tetrodes)]
        names += self.work.recording.channel_names[4 * TETRODES :]
        with contextlib.redirect_stdout(io.StringIO()):  # a node without a model says so
            node = Node(Host(), channels, RATE_HZ, *paths, collect=True, channel_names=names)
        node.start_acquisition()
        sections = signal.butter(2, (600, 6000), "band", fs=RATE_HZ, output="sos").astype("f4")
        state = np.zeros((len(sections), channels, 2), np.float32)
        empty, clock, rows = np.zeros((channels, 0), np.float32), self.clock, []
        for buffer in buffers(self.work.samples if data is None else data, tetrodes, size):
            began = clock()
            node.process(buffer)
            took_s = clock() - began
            began = time.perf_counter()  # reading a CPU clock takes longer than this call
            node.process(empty)
            empty_s = time.perf_counter() - began
            began = clock()
            _, state = signal.sosfilt(sections, buffer, zi=state)
            scipy_s = clock() - began
            spikes = len(Result.drain(node.pipeline.journal, node.pipeline.layout).spikes)
            spikes_hz = spikes / tetrodes * RATE_HZ / size
            rows.append((took_s, scipy_s, empty_s, spikes_hz))
        node.close()
        if node.faults:
            sys.exit(node.faults[0])
        return Played(size / RATE_HZ, *np.array(rows).T)

    def node(self):
        played = self.play()
        work = f"20 tetrodes, 23 ms buffers, {played.spikes_hz.mean():.0f} spikes/s each"
        took_us, scipy_us = 1e6 * played.took_s.mean(), 1e6 * played.scipy_s.mean()
        measured = f"{played.speed:.1f} × ({took_us:.0f} µs a buffer)"
        yield work, "≥ 17 × real time", measured, played.speed >= 17
        measured = f"{took_us / scipy_us:.2f} × its {scipy_us:.0f} µs"
        yield "The same, beside `sosfilt`", "≤ 2.5 × its time", measured, took_us <= 2.5 * scipy_us
        empty_us = 1e6 * np.median(played.empty_s)
        work = "`process` outside the native call (median of a whole call with no samples)"
        yield work, "≤ 10 µs", f"{empty_us:.1f} µs", empty_us <= 10

    def stages(self):
        def cost_us(use):
            return 1e6 * self.play(use=use).took_s.mean()

        front, lfp, spikes, both = map(cost_us, (None, "lfp", "spikes", "both"))
        for work, took_us in (
            ("front end, guards and journal (no model)", front),
            ("added by the LFP model alone", lfp - front),
            ("added by the spike model alone", spikes - front),
            ("added by both", both - front),
        ):
            yield f"Stage: {work}", "", f"{took_us:.0f} µs a 23 ms buffer", None

    def bursts(self):
        played = self.play(32, SHORT_BUFFER_SAMPLES, data=self.work.samples_with_bursts())
        in_burst = np.arange(len(played.took_s)) * played.buffer_s % 1 < BURST_S
        burst_hz = played.spikes_hz[in_burst].mean()
        median, slow, slowest = 1000 * np.quantile(played.took_s, (0.5, 0.999, 1))
        yield (
            f"32 tetrodes, 3 ms buffers, bursts of {burst_hz:.0f} spikes/s",
            "99.9% within 1 ms",
            f"{slow:.2f} ms (median {median:.2f}, most {slowest:.2f})",
            slow <= 1,
        )

    def channels(self):
        counts = (20, 58, 96)
        played = [self.play(count) for count in counts]
        speed = played[-1].speed
        yield "96 tetrodes, 23 ms buffers", "≥ 4 × real time", f"{speed:.1f} ×", speed >= 4
        lower, upper = 1e6 * np.diff([each.took_s.mean() for each in played]) / np.diff(counts)
        measured = f"{lower:.1f} µs from 20 to 58, {upper:.1f} µs from 58 to 96"
        yield "Cost of one more tetrode", "linear", measured, None

    def spike(self):
        work, rng = self.work, np.random.default_rng(0)
        features = load_features(work.features_path)
        own = np.flatnonzero(features.spike_electrodes == 0)

        def drawn(count):
            """The first tetrode's spikes, drawn again with the amplifier's noise."""
            chosen = np.sort(rng.choice(own, count))
            marks = features.spike_marks[chosen] + rng.normal(0, 8, (count, 4))
            return features.spike_times[chosen], marks.astype(np.float32)

        times, marks = drawn(TRAINING_SPIKES)
        many = replace(
            features,
            spike_times=times,
            spike_marks=marks,
            spike_electrodes=np.zeros(len(times), int),
        )
        labels = label(many, work.config, work.model.track, features.lfp_rate)
        fitted = fit_intensities(many, labels, work.model.track, work.config.fit, labels.recorded)
        model = replace(work.model.spikes, electrodes=fitted)
        likelihood, marks = make_spike_likelihood(model, [0], features.lfp_rate), drawn(20_000)[1]
        evaluate = numba.njit(_evaluate_marks, _nrt=False, error_model="numpy")
        evaluate(likelihood, marks[:1])
        began = self.clock()
        evaluate(likelihood, marks)
        took_us = 1e6 * (self.clock() - began) / len(marks)
        work = "One spike's likelihood, 50,000 training spikes"
        yield work, "≤ 10 µs", f"{took_us:.1f} µs", took_us <= 10

    def _python(self, code: str) -> list[str]:
        clock = self.clock.__name__
        return [sys.executable, "-c", f"import sys; from time import {clock} as clock{code}"]

    def _load_s(self, **environment) -> float:
        channels, *paths = self.work.node_files(self.scratch, TETRODES, companion=True)
        return run_child([*self._python(_LOAD), channels, RATE_HZ, *paths], environment)[0]

    def load(self):
        self._load_s()
        took_s = self._load_s()
        yield "Loading the node, warm cache", "< 3 s", f"{took_s:.1f} s", took_s < 3

    def compile(self):
        took_s = self._load_s(NUMBA_CACHE_DIR=str(self.scratch / "empty cache"))
        yield "Loading the node, first time", "< 45 s", f"{took_s:.1f} s", took_s < 45

    def features(self):
        work, out = self.work, self.scratch / "decoded"
        decode(load_features(work.features_path), work.model, None, out, force=True)  # compiles
        began = self.clock()
        decode(load_features(work.features_path), work.model, None, out, force=True)
        speed = SECONDS / (self.clock() - began)
        yield "`decode` of a features file", "≥ 30 × real time", f"{speed:.1f} ×", speed >= 30
        title, target = "The same, beside non_local_detector", "≥ 50 × its speed"
        look = "import importlib.util as u; print(int(bool(u.find_spec('non_local_detector'))))"
        if not run_child([self.peer_python, "-c", look])[0]:
            yield title, target, "not installed; see --peer-python", None
            return
        script, clock = Path(__file__).with_name("speed_peer.py"), self.clock.__name__
        arguments = work.features_path, FITTED_UNTIL_S, PEER_SECONDS, BIN_CM
        peer = PEER_SECONDS / run_child([self.peer_python, script, clock, *arguments])[0]
        yield title, target, f"{speed / peer:.0f} × its {peer:.2f} × real time", speed >= 50 * peer

    def raw(self):
        paths = self.work.model_path, self.work.folder / "recording", self.scratch / "decoded"
        (short_s, short_gb), (long_s, long_gb) = (
            run_child([*self._python(_DECODE), *paths, seconds])
            for seconds in (SECONDS / 10, SECONDS)
        )
        work = f"`decode` of {SECONDS // 10} s and {SECONDS} s of a raw recording"
        yield work, "< 1 GB", f"{short_gb:.2f} and {long_gb:.2f} GB", max(short_gb, long_gb) < 1
        measured = f"{long_s / short_s:.1f} × ({short_s:.2f} and {long_s:.2f} s)"
        yield "The same, in time", "10 ×", measured, None


ROWS = ("node", "stages", "bursts", "channels", "spike", "load", "compile", "features", "raw")


def _evaluate_marks(likelihood, marks):
    for spike in range(len(marks)):
        evaluate_mark(likelihood, 0, marks, spike)


def run_child(command: list, environment: dict | None = None) -> tuple[float, float]:
    """The last number that a command prints, and the most GB that it was seen to hold."""
    with TemporaryDirectory() as folder, Path(folder, "out").open("w+") as out:
        words = [str(word) for word in command]
        child = psutil.Popen(words, stdout=out, stderr=out, env=os.environ | (environment or {}))
        most = 0
        while child.poll() is None:
            most = max(most, child.memory_info().rss)
            time.sleep(0.02)
        out.seek(0)
        said = out.read()
    if child.returncode:
        sys.exit(said)
    return float(said.split()[-1]), most / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add, cache = parser.add_argument, platformdirs.user_cache_path("oe-replay-speed", False)
    add("--only", nargs="+", choices=ROWS, default=ROWS, metavar="ROW", help=", ".join(ROWS))
    add("--peer-python", default=sys.executable, help="a Python that has non_local_detector")
    add("--cache", type=Path, default=cache, help="where the recording and the model are kept")
    add("--refit", action="store_true", help="fit again, as is due after a change to `fit`")
    add("--core", type=int, help="the core to run on; by default the idlest")
    add("--cpu-time", action="store_true", help="on a busy computer, leave out waits for the core")
    args = parser.parse_args()

    work = Workload(args.cache, args.refit)
    if hasattr(psutil.Process, "cpu_affinity"):  # children inherit it
        load = psutil.cpu_percent(0.2, percpu=True)
        idlest = min(psutil.Process().cpu_affinity(), key=load.__getitem__)
        psutil.Process().cpu_affinity([idlest if args.core is None else args.core])
    clock = time.process_time if args.cpu_time else time.perf_counter
    print(
        f"{platform.platform()}, Python {platform.python_version()}, {clock.__name__}; "
        f"{work.config.decoder.particles} particles, {work.config.fit.oscillators} oscillators, "
        f"{work.model.lfp_channel_count} LFP channels, {work.model.bin_count} position bins\n\n"
        "| Work | Target | Measured | Met |\n|---|---|---|---|"
    )
    with TemporaryDirectory() as scratch:
        benchmark = Benchmark(work, Path(scratch), args.peer_python, clock)
        for row in args.only:
            for *cells, met in getattr(benchmark, row)():
                verdict = "" if met is None else "yes" if met else "no"
                print("|", " | ".join([*cells, verdict]), "|", flush=True)


if __name__ == "__main__":
    main()
