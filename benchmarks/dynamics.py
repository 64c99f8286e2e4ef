"""What drift gains over a random walk, on a simulated animal's replays at 5 to 15 m/s.

    python benchmarks/dynamics.py [--tetrodes 16] [--track linear]

Models are fitted on the start of a recording and judged on the rest. The walk is tried at several
widths, and the best is picked on the judged data, which can only favour it.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from oe_replay_plugin._analysis.decoding.decode import decode
from oe_replay_plugin._analysis.decoding.smoothing import nearest_bins
from oe_replay_plugin._config import Config, load_config, parse_config
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting import fit
from oe_replay_plugin._fitting.extraction import describe_stream, extract_features
from oe_replay_plugin._model.replay_model import Model
from sim_stream._animal.animal import Animal
from sim_stream._animal.settings import AnimalSettings

WALK_SDS_CM = (0.7, 1.5, 2.5, 3.5, 5.0, 7.0)
PLACES = {"filter error, cm": "position_cm", "smoother error, cm": "position_cm_smoothed"}


def extract(animal: Animal, folder: Path) -> Features:
    """The animal's LFP and spikes as the front end detects them."""
    (folder / "replay.toml").write_text(animal.config_text(), encoding="utf-8")
    config = load_config(folder / "replay.toml")
    stream = describe_stream(animal, config, None, None)
    return extract_features(animal, config, stream, progress=True)


def settings(animal: Animal, dynamics: str) -> Config:
    """The maze is given as a graph, so that the linear axis is the truth's."""
    maze = animal.settings.maze
    track = {"shape": "graph", "nodes_cm": maze.nodes_cm, "edges": maze.edges}
    return parse_config({"track": track, "fit": {"dynamics": dynamics}})


def judge(
    model: Model, features: Features, truth: pd.DataFrame, folder: Path
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The errors at each step of the true events, and those of each event's trajectory."""
    found = decode(features, model, None, folder, smooth=True, force=True, progress=True)
    arrays, events, track = found.arrays, found.events, model.track
    assert track is not None

    def apart_cm(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        distance_cm = track.distances_cm[nearest_bins(track, first), nearest_bins(track, second)]
        return np.where(np.isnan(first), np.nan, distance_cm)

    steps, matched = [], {}
    for number, true in truth.iterrows():
        span = slice(*np.searchsorted(arrays["time"], [true.start_s, true.end_s]))
        ends = [true.start_s, true.end_s], [true.start_cm, true.end_cm]
        true_cm = np.interp(arrays["time"][span], *ends)
        errors = pd.DataFrame(
            {label: apart_cm(arrays[name][span], true_cm) for label, name in PLACES.items()}
        )
        steps.append(errors.where(arrays["p_replay"][span, None].repeat(2, 1) > 0.5))
        overlap_s = events.end_s.clip(upper=true.end_s) - events.onset_s.clip(lower=true.start_s)
        if overlap_s.max() > 0 and events.p_place[overlap_s.idxmax()] >= 0.5:
            matched[number] = events.loc[overlap_s.idxmax()]
    got = pd.DataFrame(matched).T.infer_objects()
    true = truth.loc[got.index]
    right = got.direction == np.where(true.end_cm > true.start_cm, "up", "down")
    return pd.concat(steps, ignore_index=True), pd.DataFrame(
        {
            "start error, cm": apart_cm(got.from_cm, true.start_cm),
            "end error, cm": apart_cm(got.to_cm, true.end_cm),
            "speed error, m/s": abs(got.replay_speed_m_s - true.speed_m_s),
            "speed bias, m/s": got.replay_speed_m_s - true.speed_m_s,
            "start covered": true.start_cm.between(got.from_low_cm, got.from_high_cm),
            "end covered": true.end_cm.between(got.to_low_cm, got.to_high_cm),
            "speed covered": true.speed_m_s.between(
                got.replay_speed_low_m_s, got.replay_speed_high_m_s
            ),
            "direction right": right,
            "direction wrong": ~right & (got.direction != "unclear"),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tetrodes", type=int, default=16)
    parser.add_argument("--track", default="linear")
    parser.add_argument("--fit-seconds", type=float, default=180)
    parser.add_argument("--judged-seconds", type=float, default=360)
    args = parser.parse_args()
    seconds = args.fit_seconds + args.judged_seconds
    animal = Animal(AnimalSettings(seconds, tetrodes=args.tetrodes, track=args.track))
    truth = animal.events[animal.events.start_s > args.fit_seconds + 1]
    with TemporaryDirectory() as name:
        features = extract(animal, Path(name))
        drift, walk = (
            fit(features, settings(animal, dynamics), stop_s=args.fit_seconds, progress=True)
            for dynamics in ("drift", "walk")
        )
        assert walk.spikes is not None
        models = {"drift": drift}
        for sd_cm in WALK_SDS_CM:
            widths_cm = np.array([walk.spikes.walk_sd_cm[0], sd_cm])
            models[f"walk {sd_cm:g}"] = replace(
                walk, spikes=replace(walk.spikes, walk_sd_cm=widths_cm)
            )
        later = features.between(args.fit_seconds, None)
        judged = {label: judge(model, later, truth, Path(name)) for label, model in models.items()}

    steps = pd.concat({label: pair[0] for label, pair in judged.items()}, axis=1)
    events = pd.concat({label: pair[1] for label, pair in judged.items()}, axis=1, join="inner")
    table = pd.concat([steps.dropna().mean().unstack(0), events.mean().unstack(0)])[list(models)]
    table.loc["events with a place"] = [len(pair[1]) for pair in judged.values()]
    print(f"\n{len(truth)} true events. Means over what every model decoded: {len(events)} events,")
    print(f"and {len(steps.dropna())} of {len(steps)} steps. Walks are named by their SD in cm.\n")
    table.to_string(sys.stdout, float_format="%.2f")
    print(
        f"\n\nThe best walk for the smoother: {table.loc['smoother error, cm'].iloc[1:].idxmin()}"
    )


if __name__ == "__main__":
    main()
