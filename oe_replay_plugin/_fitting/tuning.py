"""The choices of `fit` that only running the filter can make."""

import math
from dataclasses import asdict, replace
from typing import Any

from oe_replay_plugin._config import Config
from oe_replay_plugin._features import Features
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._progress import progress_bar

from .calibration import MOST_SECONDS, MOST_THRESHOLD, Calibration, calibrate
from .labels import Labels
from .lfp.steps import calibrated_lfp, missed_ripple_warnings


def calibrated(
    model: Model, features: Features, labels: Labels, config: Config, progress: bool
) -> tuple[Model, dict[str, Any]]:
    """The model with an operating point for each choice of signals."""
    uses = [use for use, part in (("lfp", model.lfp), ("spikes", model.spikes)) if part]
    uses += ["both"] * (len(uses) == 2)
    seconds = min(features.span[1] - features.span[0], MOST_SECONDS)
    results: dict[str, Calibration] = {}
    with progress_bar("Choosing thresholds", len(uses) * seconds + 1, progress) as bar:

        def advance(decoded_s: float) -> None:
            bar.total = max(bar.total, bar.n + decoded_s + seconds * (len(uses) - len(results) - 1))
            bar.update(decoded_s)

        if model.lfp:
            model, results["lfp"] = calibrated_lfp(model, features, labels, config, advance)
        for use in uses[len(results) :]:
            results[use] = calibrate(model, features, labels, config, use, advance)
            if use == "spikes" and (stricter := _with_fewer_bursts(model, results[use], config)):
                model, results[use] = (
                    stricter,
                    calibrate(stricter, features, labels, config, use, advance),
                )
    points = {use: result.point for use, result in results.items()}
    return replace(model, operating_points=points), {
        use: asdict(result) for use, result in results.items()
    }


def _with_fewer_bursts(model: Model, spikes: Calibration, config: Config) -> Model | None:
    """With rarer bursts, if more than one a minute was found where the offline detectors see none.

    That happens where the population's rate swings widely without bursts, as in untracked running.
    """
    if not (model.spikes and model.spikes.population) or config.fit.onset_probability:
        return None
    if spikes.stray_log_odds <= 0:
        return None
    population, factor = model.spikes.population, math.exp(-spikes.stray_log_odds)
    usual = population.constants
    rarer = replace(usual, onset_hz=factor * usual.onset_hz, growth_hz=factor * usual.growth_hz)
    population = replace(population, constants=rarer)
    return replace(model, spikes=replace(model.spikes, population=population))


def calibration_warnings(calibrations: dict[str, Any]) -> list[str]:
    main, warnings = list(calibrations.values())[-1], []
    too_many = main["false_per_minute"] > main["wanted_per_minute"]
    if too_many and main["point"]["threshold"] >= MOST_THRESHOLD:
        warnings.append(
            f"Even the highest threshold leaves {main['false_per_minute']:.1f} events a minute "
            "that the offline detectors do not confirm. Look at the report before you stimulate."
        )
    return warnings + missed_ripple_warnings(calibrations)
