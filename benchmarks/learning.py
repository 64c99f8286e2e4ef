"""Learning while the data come in, beside a model that is fitted once.

    python benchmarks/learning.py arms [--seeds 0 1 2] [--tetrodes 8]
    python benchmarks/learning.py drift [--seeds 0] [--remap S]
    python benchmarks/learning.py mazes [--animals FOLDER]

The simulated animal goes through the front end once, and its features are then decoded.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from animals.recordings import Session, sessions, shared_sessions

from oe_replay_plugin import Config, Features, Model, decode, fit, load_model
from oe_replay_plugin._analysis.evaluation.decoded import decoded_bins
from oe_replay_plugin._analysis.evaluation.place import Running
from oe_replay_plugin._config.reading import parse_config, tomllib
from oe_replay_plugin._fitting.blocks import within
from oe_replay_plugin._fitting.extraction import describe_stream, extract_features
from sim_stream import Animal, AnimalSettings

LATE_S = 0.05  # a trigger this soon after an event's end is late, but not false
TEN_MINUTES_S, HOUR_S = 600, 3600


def simulated(**settings) -> tuple[Features, Config, pd.DataFrame]:
    """Two arms, and a rule for the left one."""
    animal = Animal(AnimalSettings(track="two-arm", **settings))
    config = parse_config(tomllib.loads(animal.config_text().replace("# region =", "region =")))
    stream = describe_stream(animal, config, None, None)
    return extract_features(animal, config, stream), config, animal.events


def run(features: Features, model: Model | None, config: Config, learn: bool):
    """The triggers, the stimuli, and each model with the time at which it took over."""
    with tempfile.TemporaryDirectory() as folder:
        found = decode(features, model, config, folder, learn=learn)
        stimuli = found.stimuli
        sent_s = stimuli.time_s[stimuli.outcome == "sent"] if config.rules else []
        models = [(m["time_s"], Path(folder, m["file"])) for m in found.info.get("models", ())]
        models = [(time_s, load_model(path)) for time_s, path in models] or [(0.0, model)]
        return found.events.trigger_s.to_numpy(), np.array(sent_s), models


def tally(times_s: np.ndarray, truth: pd.DataFrame, span_s: tuple[float, float]):
    """The percentage of the span's true events with a time inside, and the times in none."""
    spans_s = truth[["start_s", "end_s"]].to_numpy()
    hit = np.diff(np.searchsorted(times_s, spans_s[truth.start_s.between(*span_s)])) > 0
    inside = times_s[(times_s >= span_s[0]) & (times_s < span_s[1])]
    return round(100 * hit.mean()), int((~within(inside, spans_s + np.array([0, LATE_S]))).sum())


def place_errors_cm(model: Model, features: Features, config: Config, track=None) -> np.ndarray:
    """While the animal runs, with its position withheld. `track` is the one to measure along."""
    track = track or model.track
    running = Running.of(features, np.full(len(features.spike_times), -1), track, config)
    places_cm = model.track.centres_cm[decoded_bins(model, features, config, running)]
    nearest = np.linalg.norm(places_cm[:, None] - track.centres_cm, axis=2).argmin(1)
    return running.errors_cm(nearest, track)


def arms(seed: int, tetrodes: int) -> dict:
    features, config, truth = simulated(seconds=480, seed=seed, tetrodes=tetrodes)
    triggers_s, sent_s, models = run(features, None, config, learn=True)
    left = truth[truth.arm == "left"]
    return {
        "seed": seed,
        "first model, s": round(models[0][0]),
        "% of events after 120 s": tally(triggers_s, truth, (120, 480))[0],
        "false events": tally(triggers_s, truth, (0, 480))[1],
        "first stimulus, s": round(sent_s.min(initial=480)),
        "% of the arm's after 300 s": tally(sent_s, left, (300, 480))[0],
        "wrong stimuli": tally(sent_s, left, (0, 480))[1],
        "models": len(models),
    }


def drift(seed: int, tetrodes: int, remap_s: int | None):
    """Both start from one model, of the first five minutes. The hour follows those."""
    first_s = 300
    changes = {"drift": 0.3, "turnover": 0.3, "remap_s": remap_s and first_s + remap_s}
    features, config, truth = simulated(
        seconds=first_s + HOUR_S, seed=seed, tetrodes=tetrodes, **changes
    )
    start = fit(features, config, stop_s=first_s)
    for learn in (False, True):
        triggers_s, sent_s, models = run(features.between(first_s, None), start, config, learn)
        for begin_s in range(first_s, first_s + HOUR_S, TEN_MINUTES_S):
            span_s = begin_s, begin_s + TEN_MINUTES_S
            events, stimuli = tally(triggers_s, truth, span_s), truth[truth.arm == "left"]
            hit, wrong = tally(sent_s, stimuli, span_s)
            model = [model for time_s, model in models if time_s <= span_s[1] - 120][-1]
            errors_cm = place_errors_cm(model, features.between(span_s[1] - 120, span_s[1]), config)
            yield {
                "model": "learning" if learn else "fixed",
                "minutes": f"{(begin_s - first_s) // 60}-{(span_s[1] - first_s) // 60}",
                **{"% of events": events[0], "false": events[1]},
                **{"% of the arm's": hit, "wrong": wrong},
                "mean place error, cm": round(errors_cm.mean(), 1),
            }


def maze(session: Session) -> dict:
    """The models of the first ten minutes on the maze, judged on up to ten more."""
    config, start_s = Config(track=session.track), session.fitted[0]
    split_s = start_s + TEN_MINUTES_S
    past = session.features.between(start_s, split_s)
    spans_s = [
        (max(first_s, split_s), last_s) for first_s, last_s in (session.fitted, session.maze)
    ]
    first_s, last_s = next(span_s for span_s in spans_s if span_s[1] > span_s[0] + 120)
    judged = session.features.between(first_s, min(last_s, first_s + TEN_MINUTES_S))
    offline, (*_, models) = fit(past, config), run(past, None, config, learn=True)
    errors = [place_errors_cm(m, judged, config, offline.track) for m in (models[-1][1], offline)]
    return {
        "session": session.name,
        **{"median, cm": np.median(errors[0]), "fit's median": np.median(errors[1])},
        **{"mean, cm": errors[0].mean(), "fit's mean": errors[1].mean()},
        "last model, s": models[-1][0] - start_s,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=("arms", "drift", "mazes"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--tetrodes", type=int, default=8)
    parser.add_argument("--remap", type=int, metavar="S", help="when in the hour the cells remap")
    parser.add_argument("--animals", type=Path, help="as for real_animals.py")
    args = parser.parse_args()
    if args.what == "arms":
        rows = [arms(seed, args.tetrodes) for seed in args.seeds]
    elif args.what == "drift":
        rows = [row for seed in args.seeds for row in drift(seed, args.tetrodes, args.remap)]
    else:
        rows = [
            maze(one) for one in (sessions(args.animals) if args.animals else shared_sessions())
        ]
    print(pd.DataFrame(rows).round(1).to_string(index=False))


if __name__ == "__main__":
    main()
