"""Place decoding and false events while running, on the two real mazes (the marks are MADE UP).

    python benchmarks/real_mazes.py

Each model is fitted on spikes alone in one half of the running, and judged on the other.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import real_tracks

from oe_replay_plugin.config import Config
from oe_replay_plugin.fitting import fit
from oe_replay_plugin.fitting.diagnostics import decode_running
from oe_replay_plugin.pipeline import Decoder


def measure(name: str) -> dict[str, float]:
    maze = real_tracks.load_maze(name)
    features, (fitted_s, judged_s) = maze.features(), maze.halves
    model = fit(features, Config(track=maze.track_config), *fitted_s)
    judged, track = features.between(*judged_s), model.track
    starts_s, true_bins = real_tracks.running_windows(maze, track, judged_s)
    times, bins = decode_running(model, judged)
    ours = track.distances_cm[
        bins[np.searchsorted(times, starts_s + real_tracks.WINDOW_S) - 1], true_bins
    ]
    plain = real_tracks.bayesian_decoding_error(maze, fitted_s, judged_s, track)
    row = {
        "median error, cm": np.median(ours),
        "plain Bayesian median": np.median(plain),
        "mean error, cm": ours.mean(),
        "plain Bayesian mean": plain.mean(),
        "threshold": model.operating_points["spikes"].threshold,
    }
    minutes = np.mean(maze.follow(track, times[::100]).speed_cm_s > 4) * np.ptp(judged_s) / 60
    for label, data in (("", judged), (", position withheld", judged.without("position"))):
        chunks = Decoder(model).chunks(data)
        triggers_s = np.concatenate([part.events["trigger_s"] for part in chunks])
        row[f"events a minute of running{label}"] = (
            np.sum(maze.follow(track, triggers_s).speed_cm_s > 4) / minutes
        )
    rest = features.between(*maze.rests[-1])
    events = sum(len(part.events) for part in Decoder(model).chunks(rest))
    return row | {"events a minute of rest": 60 * events / np.ptp(maze.rests[-1])}


if __name__ == "__main__":
    print(
        pd.DataFrame({name: measure(name) for name in ("linear-track", "w-maze")})
        .round(2)
        .to_string()
    )
