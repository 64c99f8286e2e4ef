"""Chooses the constants that model/_ripple_constants.py marks as tuned. It takes about 25 minutes.

    python -m benchmarks.animals.tune_ripples FOLDER [--trials FILE.npy]

Every case is decoded with constants from a fixed Sobol sequence. A quadratic through each case's
counts smooths them, and the constants are those with the best merit on it. They are chosen once for
all animals, and once without each animal. Each choice is then decoded and judged.
"""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.stats import qmc
from tqdm import tqdm

from oe_replay_plugin.config import parse_config
from oe_replay_plugin.features import Features
from oe_replay_plugin.fitting import fit
from oe_replay_plugin.fitting._ripple_model import Measured, measure, ripple_model
from oe_replay_plugin.fitting._ripple_survey import survey
from oe_replay_plugin.fitting.labels import artefacts
from oe_replay_plugin.model._ripple_constants import RIPPLES
from oe_replay_plugin.model.replay_model import Model
from oe_replay_plugin.pipeline import Decoder

from .ripple_sets import RATE_HZ, Case, best_band_pass, fra_cases, mouse_cases, rat_cases

RANGES = {
    "least_floor": (0.78, 1.05),
    "typical_hz": (500.0, 1100.0),
    "floor_exponent": (0.4, 0.8),
    "below_weight": (0.3, 0.7),
    "above_weight": (0.2, 0.45),
    "bout_weight": (0.5, 0.8),
    "ceiling_hz": (3000.0, 7000.0),
    "ripple_hz": (150.0, 450.0),
    "weight": (0.6, 1.0),
}
TRIALS = 128
# Fewer particles and, with few channels, fewer oscillators than by default keep the search short.
FAST = parse_config({"decoder": {"particles": 16}})


@dataclass(frozen=True)
class Fitted:
    case: Case
    model: Model
    animal: Measured
    rival: dict[str, float]


def fitted(case: Case) -> Fitted:
    model = fit(Features(case.fitted, RATE_HZ))
    band_hz = tuple(model.diagnostics["ripple_band_hz"])
    lfp = np.where(artefacts(case.fitted, RATE_HZ, band_hz)[:, None], np.nan, case.fitted)
    animal = measure(survey(lfp, RATE_HZ, band_hz), RATE_HZ, band_hz)
    return Fitted(case, model, animal, best_band_pass(case)[1])


def values_at(point: np.ndarray) -> dict[str, float]:
    """The constants, to two figures, at a point of the unit cube."""
    return {
        name: float(f"{low * (high / low) ** share:.2g}")
        for (name, (low, high)), share in zip(RANGES.items(), point, strict=True)
    }


def counts_at(point: np.ndarray, cases: list[Fitted]) -> np.ndarray:
    """(cases, 2) ripples found, and false events."""
    constants, counts = replace(RIPPLES, **values_at(point)), []
    for one in cases:
        lfp = ripple_model(one.animal, min(2 * one.case.fitted.shape[1], 6), constants)
        result = Decoder(replace(one.model, lfp=lfp), FAST).process(Features(one.case.judged))
        score = one.case.score(result.events["trigger_s"])
        counts.append((score["found"], score["false"]))
    return np.array(counts)


def by_animal(counts: np.ndarray, cases: list[Fitted]) -> pd.DataFrame:
    """The merit is the mean F1, less twice the share of ripples that only the band-pass finds."""
    found, false = counts.T
    ripples = np.array([len(one.case.truth) for one in cases])
    table = pd.DataFrame(
        {
            "found": found / ripples,
            "band-pass found": [one.rival["found"] for one in cases] / ripples,
            "F1": 2 * found / (found + ripples + false),
            "band-pass F1": [one.rival["F1"] for one in cases],
        }
    )
    table = table.groupby(np.array([one.case.animal for one in cases])).mean()
    return table.assign(merit=table["F1"] - 2 * (table["band-pass found"] - table["found"]).clip(0))


def best_point(points: np.ndarray, counts: np.ndarray, cases: list[Fitted]) -> np.ndarray:
    """From the counts (trials, cases, 2) at the points (trials, constants)."""

    def terms(point: np.ndarray) -> np.ndarray:
        padded = np.append(1, point)
        return np.outer(padded, padded)[np.triu_indices(len(padded))]

    roots = np.sqrt(counts.reshape(len(points), -1))  # whose scatter is about the same at any count
    surface = np.linalg.lstsq(np.array([terms(point) for point in points]), roots, rcond=None)[0]

    def loss(point: np.ndarray) -> float:
        expected = (terms(point) @ surface).clip(0).reshape(-1, 2) ** 2
        # The pull to the middle settles the constants on which these animals have no bearing.
        return 0.01 * np.sum((point - 0.5) ** 2) - by_animal(expected, cases)["merit"].mean()

    middle = np.full(len(RANGES), 0.5)
    return optimize.minimize(loss, middle, method="Powell", bounds=[(0, 1)] * len(RANGES)).x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds the recordings, at any depth")
    parser.add_argument("--trials", type=Path, help="keeps the counts, so that a run can resume")
    options = parser.parse_args()
    sets = (mouse_cases(options.folder, 100), rat_cases(66), fra_cases(options.folder))
    cases = [fitted(case) for one in sets for case in one]
    animals = np.array([one.case.animal for one in cases])
    if len(set(animals)) < 2:
        parser.error(
            f"{options.folder} has too few animals to leave one out. See docs/accuracy.md."
        )
    points = qmc.Sobol(len(RANGES), seed=0).random(TRIALS)
    trials = list(np.load(options.trials)) if options.trials and options.trials.exists() else []
    for point in tqdm(points[len(trials) :], "Trials"):
        trials.append(counts_at(point, cases))
        if options.trials:
            np.save(options.trials, trials)
    for left_out in (*dict.fromkeys(animals), None):
        kept = np.flatnonzero(animals != left_out)
        point = best_point(points, np.array(trials)[:, kept], [cases[index] for index in kept])
        judged = [one for one in cases if left_out in (None, one.case.animal)]
        print(f"\nWithout {left_out}:" if left_out else "\nWith all animals:", values_at(point))
        print(by_animal(counts_at(point, judged), judged).round(3).to_string())


if __name__ == "__main__":
    main()
