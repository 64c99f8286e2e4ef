"""Known events on real backgrounds: the joint model beside its halves and the rival detectors.

    python benchmarks/planted.py [--quiet-lfp]

The spikes are the linear track's, with MADE-UP marks. In the rest that follows the run, each unit
is shifted in time by its own random amount, which keeps its rate and bursts and destroys real
replay. Real runs along the track are then planted, 20 times compressed and thinned. The LFP is a
real recording, looped with two periods to make two channels, with a real ripple of a random size
planted at each run.

The model is fitted on the first half of every source and judged on the second. Each detector's
threshold is then swept on the judged data, to compare all at the same false-event rate.
"""

import argparse
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage, special

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from oe_replay_plugin._analysis.detectors.bandpass import bandpass_trace, two_window_trace
from oe_replay_plugin._analysis.detectors.burst_content import burst_content
from oe_replay_plugin._config import parse_config
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting import fit
from oe_replay_plugin._fitting.lfp.offline_ripples import ripple_zscore, runs
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._pipeline import Decoder
from tests.helpers import real_lfp
from tests.helpers.real_tracks import Maze, load_maze

RATE_HZ = real_lfp.RATE_HZ
PEAKS_UV = (40, 70, 100, 160)  # on a ripple-band noise of 10 µV
EVENT_S, COMPRESSION, KEPT_SHARES = 0.1, 20, (0.1, 0.3)
MARGIN_S = 0.05  # after an event, in which a detection is not false
FALSE_PER_MINUTE = (0.5, 1, 2)


@dataclass(frozen=True)
class Planted:
    features: Features
    rest_start_s: float
    starts_s: np.ndarray
    peaks_uv: np.ndarray


def planted_half(maze: Maze, half: int, bursts: bool) -> Planted:
    """Half of the run as it was, followed by half of the rest with events planted in it."""
    rng, source = np.random.default_rng(half), maze.features()
    first_s, last_s = maze.halves[half]
    run = source.between(first_s, last_s)
    rest_first_s, rest_last_s = np.linspace(*maze.rests[0], 3)[half : half + 2]
    rest, rest_s = source.between(rest_first_s, rest_last_s), rest_last_s - rest_first_s
    shifted = rest.spike_times.copy()
    for unit in maze.units:
        own = np.isin(rest.spike_times, unit)
        shifted[own] = last_s + (rest.spike_times[own] + rng.uniform(0, rest_s)) % rest_s
    parts = [
        (run.spike_times, run.spike_electrodes, run.spike_marks),
        (shifted, rest.spike_electrodes, rest.spike_marks),
    ]

    ticks_s, length_s = np.arange(first_s, last_s, 0.1), EVENT_S * COMPRESSION
    fast = maze.follow(maze.track(maze.halves[0]), ticks_s).speed_cm_s > 12
    run_starts_s = ticks_s[ndimage.minimum_filter1d(fast, 21, mode="constant")] - length_s / 2
    starts_s = last_s + np.arange(3, rest_s - 3, 2.0)
    starts_s += rng.uniform(0, 1, len(starts_s))
    for start_s, from_s in zip(starts_s, rng.choice(run_starts_s, len(starts_s)), strict=True):
        real = run.between(from_s, from_s + length_s)
        kept = rng.random(len(real.spike_times)) < rng.uniform(*KEPT_SHARES)
        offsets_s = (real.spike_times[kept] - from_s) / COMPRESSION
        offsets_s = offsets_s if rng.random() < 0.5 else EVENT_S - offsets_s
        parts.append((start_s + offsets_s, real.spike_electrodes[kept], real.spike_marks[kept]))
    times, electrodes, marks = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(times)

    samples = round((last_s - first_s + rest_s) * RATE_HZ)
    lfp = np.array_split(real_lfp.background("noisy"), 2)[half]
    if not bursts:
        lfp = real_lfp.without_bursts(lfp)
    lfp = np.column_stack([real_lfp.looped(one, samples) for one in (lfp, lfp[7 * RATE_HZ :])])
    peaks_uv = rng.choice(PEAKS_UV, len(starts_s))
    lfp = real_lfp.plant(lfp, starts_s - first_s, peaks_uv, real_lfp.ripples()[half::2], rng)
    features = Features(
        lfp,
        RATE_HZ,
        first_s,
        times[order],
        electrodes[order],
        marks[order],
        run.position_times,
        run.position,
    )
    return Planted(features, last_s, starts_s, peaks_uv)


def traces(model: Model, judged: Features, baseline_lfp: np.ndarray) -> dict[str, np.ndarray]:
    """What each detector thresholds, at every step."""
    found = {}
    for name, use in (("joint", "both"), ("LFP alone", "lfp"), ("spikes alone", "spikes")):
        decoder = Decoder(model, parse_config({"decoder": {"use": use}}))
        result = decoder.process(judged)
        found[name] = special.logit(result.p_replay.clip(1e-30, 1 - 1e-15))
    content = burst_content(model, decoder.electrodes, result.time, result.spikes, result.animal_cm)
    return found | {
        "band-pass threshold": bandpass_trace(judged.lfp, RATE_HZ, baseline_lfp, order=2),
        "two-window RMS": two_window_trace(judged.lfp, RATE_HZ).max(1),
        "offline z-score (not causal)": ripple_zscore(judged.lfp, RATE_HZ),
        "burst and content": content.trace(),
    }


def judge(trace: np.ndarray, firsts: np.ndarray, peaks_uv: np.ndarray) -> dict[str, float]:
    """The share found before their end, at each false-event rate, and by size at 1 a minute."""
    trace = np.nan_to_num(trace, nan=-np.inf)
    inside = trace[firsts[:, None] + np.arange(round(EVENT_S * RATE_HZ))]
    outside = trace.copy()
    outside[firsts[:, None] + np.arange(-10, round((EVENT_S + MARGIN_S) * RATE_HZ))] = -np.inf
    # A false event is a peak with no higher one within the 200 ms of a lockout.
    highest = outside == ndimage.maximum_filter1d(outside, 2 * round(0.2 * RATE_HZ) + 1)
    peaks = np.sort(outside[runs(highest)[:, 0]])[::-1]
    levels = {rate: peaks[int(rate * len(trace) / RATE_HZ / 60)] for rate in FALSE_PER_MINUTE}
    row = {
        f"% at {rate}/min": 100 * np.mean(inside.max(1) > level) for rate, level in levels.items()
    }
    found = inside.max(1) > levels[1]
    row |= {f"{peak} µV": 100 * found[peaks_uv == peak].mean() for peak in PEAKS_UV}
    delays_ms = (inside[found] > levels[1]).argmax(1) / RATE_HZ * 1000
    return row | {"delay, ms": np.median(delays_ms) if found.any() else np.nan}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quiet-lfp", action="store_true", help="cut the noise bursts out")
    bursts = not parser.parse_args().quiet_lfp
    maze = load_maze("linear-track")
    training, testing = (planted_half(maze, half, bursts) for half in (0, 1))
    model = fit(training.features, progress=True)
    judged = testing.features.between(testing.rest_start_s, None)
    firsts = np.round((testing.starts_s - judged.lfp_start) * RATE_HZ).astype(int)
    baseline = training.features.between(training.rest_start_s, None).lfp
    rows = {
        name: judge(trace, firsts, testing.peaks_uv)
        for name, trace in traces(model, judged, baseline).items()
    }
    print(f"{len(firsts)} events in {len(judged.lfp) / RATE_HZ:.0f} s")
    print(pd.DataFrame(rows).T.round(0).to_string())


if __name__ == "__main__":
    main()
