"""Bursts, replay and place, from spikes alone: ours beside the rivals, stretch by stretch."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from oe_replay_plugin import fit
from oe_replay_plugin._analysis.evaluation.bursts import (
    FEWEST_CELLS,
    SpikeCount,
    offline_speed,
    reference_bursts,
)
from oe_replay_plugin._analysis.evaluation.decoded import decoded_bins, find, find_shuffled
from oe_replay_plugin._analysis.evaluation.matching import match
from oe_replay_plugin._analysis.evaluation.place import RandomWalkFilter, Running
from oe_replay_plugin._config import Config
from oe_replay_plugin._fitting import fitter
from oe_replay_plugin._fitting.spikes.cells import putative_cells
from oe_replay_plugin._model.population import SPIKES
from oe_replay_plugin._model.replay_model import Model

from .planting import STRONG, WEAK, plant
from .recordings import Session

TUNED = [Path(__file__).with_name(f"tuned_{name}.json") for name in ("bursts", "content")]
RUNNING_CM_S = 10.0


def fitted(session: Session, left_out: bool = True) -> Model:
    """With `fit`'s defaults, and if `left_out` with the numbers that the other animals chose."""
    numbers = {}
    for path in TUNED if left_out else ():
        numbers |= json.loads(path.read_text(encoding="utf-8")).get(session.animal, {})
    with mock.patch.object(fitter, "SPIKES", replace(SPIKES, **numbers)):
        return fit(session.features, Config(track=session.track), *session.fitted)


def count_threshold(session: Session) -> int:
    features, units = session.between(session.fitted)
    return SpikeCount(features).best_threshold(reference_bursts(features, units))


def per_minute_running(features, triggers_s) -> float:
    """NaN where the animal runs for less than a minute."""
    minutes = np.sum(offline_speed(features, np.arange(*features.span, 0.1)) > RUNNING_CM_S) / 600
    running = np.sum(offline_speed(features, triggers_s) > RUNNING_CM_S)
    return running / minutes if minutes >= 1 else np.nan


def stretch_rows(session: Session, model: Model, span, threshold: int, shuffles: int = 3):
    """The rows of one stretch: on bursts, and on replay."""
    features, units = session.between(span)
    events_s, seconds = reference_bursts(features, units), span[1] - span[0]
    found = find(model, features, Config(), "spikes")
    ours = match(found.triggers_s, events_s, seconds)
    rival = match(SpikeCount(features).triggers_s(threshold), events_s, seconds)
    bursts = {
        "bursts": len(events_s),
        **{"found": ours.found, "count's found": rival.found},
        **{"F1": ours.f1, "count's F1": rival.f1},
        **{"delay, ms": ours.delay_ms, "count's delay": rival.delay_ms},
        "sooner, ms": pd.Series(rival.delays_ms - ours.delays_ms).median(),
        "a minute running": per_minute_running(features, found.triggers_s),
    }
    cells = units if (units >= 0).all() else putative_cells(model.spikes, features)
    shuffled = find_shuffled(model, features, cells, Config(), shuffles)
    return bursts, {
        "events": len(found.events),
        "% replay": 100 * found.replays / max(len(found.events), 1),
        "shuffled events": len(shuffled.events),
        "% replay, shuffled": 100 * shuffled.replays / max(len(shuffled.events), 1),
    }


def planted_row(session: Session, model: Model, kept, seconds: float = 600) -> dict:
    """Of the runs with as many cells as a burst needs, unless it says all."""
    planted = plant(session, kept, seconds)
    found = find(model, planted.features, Config(), "spikes")
    inside = (found.triggers_s >= planted.spans_s[:, :1]) & (
        found.triggers_s <= planted.spans_s[:, 1:]
    )
    hit, replay = inside.any(1), (inside & (found.traits["is_replay"] > 0)).any(1)
    large = planted.cell_counts >= FEWEST_CELLS
    return {
        "runs": len(hit),
        "% of all found": 100 * hit.mean(),
        "with 5 cells": int(large.sum()),
        "% found": 100 * hit[large].sum() / max(large.sum(), 1),
        "% replay": 100 * replay[large].sum() / max(large.sum(), 1),
        "false a minute": match(found.triggers_s, planted.spans_s, seconds).false_per_minute,
    }


def place_row(session: Session, model: Model) -> dict:
    config, track = Config(track=session.track), model.track
    training, judged = (
        Running.of(*session.between(span), track, config) for span in (session.fitted, session.maze)
    )
    bandwidth_cm = config.fit.position_bandwidth_cm
    rival = RandomWalkFilter(training, session.units.max() + 1, track, bandwidth_cm)
    maze = session.features.between(*session.maze)
    ours = judged.errors_cm(decoded_bins(model, maze, config, judged), track)
    theirs = judged.errors_cm(rival.decode(judged), track)
    blind = find(model, maze.without("position"), config, "spikes")
    return {
        "marks": session.marks,
        **{"median, cm": np.median(ours), "filter's median": np.median(theirs)},
        **{"mean, cm": ours.mean(), "filter's mean": theirs.mean()},
        "events a minute running": per_minute_running(maze, blind.triggers_s),
    }


def tables(models: Iterable[tuple[Session, Model]]) -> Iterator[tuple[str, pd.DataFrame]]:
    rows = defaultdict(dict)
    titles = (
        "Population bursts, beside the spike count",
        "Events called replay, with the real cells and with the cells shuffled",
        "Runs planted in rest",
        "Place while running, with position withheld, beside the random-walk filter",
    )
    for session, model in models:
        threshold = count_threshold(session)
        for name, span in session.stretches.items():
            for title, row in zip(
                titles, stretch_rows(session, model, span, threshold), strict=False
            ):
                rows[title][session.name, name] = row
        for name, kept in {"weak": WEAK, "strong": STRONG}.items() if session.rests else ():
            rows[titles[2]][session.name, name] = planted_row(session, model, kept)
        rows[titles[3]][session.name] = place_row(session, model)
    for title, table in rows.items():
        yield title, pd.DataFrame.from_dict(table, orient="index")
