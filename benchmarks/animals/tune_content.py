"""Chooses the tuned numbers of content and place, for all animals and with each one left out.

    cd benchmarks; python -m animals.tune_content FOLDER

It writes tuned_content.json beside itself, as `tune_bursts` does. Every combination is tried.
"""

import argparse
import itertools
import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from oe_replay_plugin import Features
from oe_replay_plugin._analysis.evaluation.bursts import reference_bursts
from oe_replay_plugin._analysis.evaluation.decoded import decoded_bins, find
from oe_replay_plugin._analysis.evaluation.place import Running
from oe_replay_plugin._config import Config
from oe_replay_plugin._fitting.spikes.cells import shuffle_cells
from oe_replay_plugin._fitting.spikes.content import SHUFFLED_SHARE, end_to_end, played_end_to_end

from .planting import STRONG, WEAK, plant
from .recordings import sessions
from .spikes import TUNED, fitted

CONTENT = {"repeat_share": (0.02, 0.05, 0.1, 0.2), "content_least_hz": (0.15, 0.4)}
PLACE = {"running_weight": (0.35, 0.5, 0.7), "walk_cm": (7.0, 10.0)}


def with_numbers(model, numbers):
    population = model.spikes.population
    constants = replace(population.constants, **numbers)
    walk_sd_cm = np.array([constants.walk_cm / np.sqrt(model.rate_hz), model.spikes.walk_sd_cm[1]])
    population = replace(population, constants=constants)
    spikes = replace(model.spikes, population=population, walk_sd_cm=walk_sd_cm)
    return replace(model, spikes=replace(spikes, weight=constants.running_weight))


def content_merit(session, model):
    """What is called replay, at the threshold that shuffles of the fitted stretch give.

    Real bursts and planted runs count for it. Shuffled bursts count against it, and heavily so in a
    stretch where they pass the limit.
    """
    rng = np.random.default_rng(0)

    def joined(features, spans_s):
        chosen, times_s = end_to_end(features, spans_s[:100])
        spikes = features.spike_electrodes[chosen], features.spike_marks[chosen]
        return Features(spike_times=times_s, spike_electrodes=spikes[0], spike_marks=spikes[1])

    def bursts(span, shuffles):
        """The real ones, then the shuffled ones, with however few cells."""
        features, units = session.between(span)
        spans_s = reference_bursts(features, np.arange(len(units)))
        shuffled = [shuffle_cells(features, units, rng) for _ in range(shuffles)]
        return [joined(one, spans_s) for one in (features, *shuffled)]

    calibration = bursts(session.fitted, 8)[1:]
    judged = [bursts(span, 3) for span in session.stretches.values()]
    planted = [plant(session, kept, 300, seed=1) for kept in (WEAK, STRONG)]
    runs = [joined(p.features, p.spans_s[p.cell_counts >= 3]) for p in planted]

    def merit(numbers):
        tried = played_end_to_end(with_numbers(model, numbers))

        def peaks(sets):
            found = (find(tried, one, Config(), "spikes") for one in sets)
            return np.concatenate([one.traits["p_content"] for one in found])

        threshold = max(np.quantile(peaks(calibration), 1 - SHUFFLED_SHARE), 0.6)
        real, null = np.transpose(
            [[np.mean(peaks(part) > threshold) for part in (own[:1], own[1:])] for own in judged]
        )
        excess = np.maximum(null - 2 * SHUFFLED_SHARE, 0).max()
        return 2 * np.mean(real - null) + np.mean(peaks(runs) > threshold) - 5 * excess

    return merit


def place_merit(session, model):
    """Less the log of the mean error, over five minutes of held-out running."""
    config = Config(track=session.track)
    features, units = session.between((session.maze[0], session.maze[0] + 300))
    running = Running.of(features, units, model.track, config)
    decode = partial(decoded_bins, features=features, config=config, running=running)
    return lambda numbers: (
        -np.mean(np.log(5 + running.errors_cm(decode(with_numbers(model, numbers)), model.track)))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    models = [
        (s, fitted(s, left_out=False)) for s in sessions(parser.parse_args().folder) if s.rests
    ]
    animals = list(dict.fromkeys(session.animal for session, _ in models))
    tuned = {name: {} for name in ("all", *animals)}
    for grid, merit_of in ((CONTENT, content_merit), (PLACE, place_merit)):
        tried = [dict(zip(grid, one, strict=True)) for one in itertools.product(*grid.values())]
        merits = {animal: [] for animal in animals}
        for session, model in models:
            merits[session.animal].append(list(map(merit_of(session, model), tried)))
        for name, numbers in tuned.items():
            others = [np.mean(own, 0) for animal, own in merits.items() if animal != name]
            numbers |= tried[np.argmax(np.mean(others, 0))]
            print(name, numbers, flush=True)
    TUNED[1].write_text(json.dumps(tuned, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
