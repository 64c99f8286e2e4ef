"""The study's measurements. Settings are tuned on seeds that are never judged."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oe_replay_plugin._analysis.decoding.smoothing import Smoothing
from oe_replay_plugin._model import paper_parameters as paper
from oe_replay_plugin._progress import progress_bar

from .methods import METHODS, RATE_HZ, Method, Setting, Tally, Trial, find_events

TUNING_SEED, SWEEP_SEED, PARTICLE_SEED = 100, 200, 300
RULES = {"passes 0.99": Setting(0.99, 0.0), "15 ms rule": Setting(0.99, 15.0)}
_EXAMPLE_S, _EXAMPLE_MARGIN_S = 0.12, 0.06

Tick = Callable[[float], Any]  # told of the simulated seconds that have been dealt with


@dataclass(frozen=True)
class Plan:
    """How much is simulated. Each sweep starts at the paper's own level."""

    seeds: int = 5
    seconds: float = 600
    tuning_s: float = 600
    sweep_s: float = 300
    sweep_tuning_s: float = 120
    lfp_noise_sds: tuple[float, ...] = (paper.LFP_NOISE_SD, 10, 20, 40, 80)
    mark_sds: tuple[float, ...] = (paper.MARK_SD, 25, 50, 100, 200)
    particle_s: float = 90
    particles: tuple[int, ...] = (2, 5, 10, 20, 50, 100, 200, 500)


QUICK = Plan(1, 30, 20, 15, 10, (paper.LFP_NOISE_SD, 40), (paper.MARK_SD, 100), 5, (2, 50, 500))


@dataclass(frozen=True)
class Findings:
    """All that the study measured.

    Attributes:
        tables: "detection", "smoother", "methods", "sweeps" and "particles".
        tallies: over all seeds, by method and then "published" or "tuned".
        example: arrays of the steps round one event.
    """

    tables: dict[str, pd.DataFrame]
    tallies: dict[tuple[str, str], Tally]
    example: dict[str, NDArray[Any]]


def run_study(plan: Plan, progress: bool = False) -> Findings:
    levels = len(plan.lfp_noise_sds) + len(plan.mark_sds)
    total_s = plan.seeds * plan.seconds + plan.tuning_s + len(plan.particles) * plan.particle_s
    total_s += levels * (plan.sweep_s + plan.sweep_tuning_s)
    with progress_bar("Study", total_s, progress) as bar:
        findings = _compare(plan, bar.update)
        findings.tables["sweeps"] = _sweep(plan, bar.update)
        findings.tables["particles"] = _count_particles(plan, bar.update)
    return findings


def _settings(method: Method, tuning: Trial) -> dict[str, Setting]:
    return {"published": method.published, "tuned": tuning.tune(method)}


def _row(method: Method, settings: str, setting: Setting, tally: Tally) -> dict[str, Any]:
    variant = " ".join(f"{name}={value:g}" for name, value in setting.variant)
    chosen = setting._asdict() | {"variant": variant}
    return {"method": method.name, "settings": settings, **chosen, **tally.row()}


def _compare(plan: Plan, tick: Tick) -> Findings:
    """Every method on the paper's own simulation."""
    tuning = Trial(plan.tuning_s, TUNING_SEED)
    chosen = {
        (name, settings): setting
        for name, method in METHODS.items()
        for settings, setting in _settings(method, tuning).items()
    }
    tick(plan.tuning_s)
    detection, smoother, by_seed, examples = [], [], [], []
    for seed in range(plan.seeds):
        trial = Trial(plan.seconds, seed)
        errors, example = _smooth(trial)
        smoother.append({"seed": seed, **errors})
        examples.append(example)
        for rule, setting in RULES.items():
            tally = trial.judge(METHODS["joint"], setting, tolerance_s=0.0)
            detection.append({"seed": seed, "rule": rule, **tally.row()})
        by_seed.append({key: trial.judge(METHODS[key[0]], chosen[key]) for key in chosen})
        tick(plan.seconds)
    tallies = {key: reduce(add, (seed[key] for seed in by_seed)) for key in chosen}
    methods = [_row(METHODS[key[0]], key[1], chosen[key], tallies[key]) for key in chosen]
    rows = {"detection": detection, "smoother": smoother, "methods": methods}
    return Findings({name: pd.DataFrame(rows[name]) for name in rows}, tallies, examples[0])


def _smooth(trial: Trial) -> tuple[dict[str, float], dict[str, NDArray[Any]]]:
    """The errors of the filter and the smoother, and the steps round an event of a set length."""
    truth, run = trial.truth, trial.decode(details=True)
    start_s, end_s = truth.events[np.argmin(abs(truth.events @ [-1, 1] - _EXAMPLE_S))]
    limits_s = start_s - _EXAMPLE_MARGIN_S, end_s + _EXAMPLE_MARGIN_S
    whole: dict[str, list[NDArray[Any]]] = {}
    shown: dict[str, list[NDArray[Any]]] = {}
    for settled in Smoothing(trial.model, run.config, smooth=True).follow(run.results):
        steps = np.arange(*np.searchsorted(settled.result.time, limits_s))
        for name, result in (("filter", settled.result), ("smoother", settled.smoothed)):
            for key in ("p_replay", "position_cm"):
                whole.setdefault(f"{name}_{key}", []).append(getattr(result, key))
            for key in ("time", "p_replay", "posterior", "oscillators"):
                shown.setdefault(f"{name}_{key}", []).append(getattr(result, key)[steps])
    joined = {key: np.concatenate(pieces) for key, pieces in whole.items()}
    trial.p_replay["both"] = joined["filter_p_replay"]
    errors = {}
    for name in ("filter", "smoother"):
        errors[f"{name}_brier"] = np.mean((joined[f"{name}_p_replay"] - truth.replay) ** 2)
        missed_cm = abs(joined[f"{name}_position_cm"] - truth.represented_cm)[truth.replay]
        errors[f"{name}_mean_error_cm"] = missed_cm.mean()
    errors["brier_ratio"] = errors["smoother_brier"] / errors["filter_brier"]

    example = {key: np.concatenate(pieces) for key, pieces in shown.items()}
    steps = np.rint(example["filter_time"] * RATE_HZ).astype(int)
    part = truth.features.between(*limits_s)
    return errors, example | {
        "replay": truth.replay[steps],
        "represented_cm": truth.represented_cm[steps],
        "oscillators": truth.oscillators[steps],
        "lfp": truth.features.lfp[steps],
        "spike_times": part.spike_times,
        "spike_electrodes": part.spike_electrodes,
    }


def _sweep(plan: Plan, tick: Tick) -> pd.DataFrame:
    """Every method at each level, tuned afresh unless the signals that it uses are the same."""
    levels = [("lfp_noise_sd", level, "spikes") for level in plan.lfp_noise_sds]
    levels += [("mark_sd", level, "lfp") for level in plan.mark_sds]
    rows: list[dict[str, Any]] = []
    at_papers_level: dict[str, list[dict[str, Any]]] = {}
    for swept, level, untouched in levels:
        tuning = Trial(plan.sweep_tuning_s, TUNING_SEED, **{swept: level})
        trial = Trial(plan.sweep_s, SWEEP_SEED, **{swept: level})
        is_papers = (swept, level) == ("mark_sd", paper.MARK_SD)
        for name, method in METHODS.items():
            if name in at_papers_level and (is_papers or method.use == untouched):
                found = at_papers_level[name]
            else:
                found = [
                    _row(method, settings, setting, trial.judge(method, setting))
                    for settings, setting in _settings(method, tuning).items()
                ]
            at_papers_level.setdefault(name, found)
            rows += [{"swept": swept, "level": level, **row} for row in found]
        tick(plan.sweep_s + plan.sweep_tuning_s)
    return pd.DataFrame(rows)


def _count_particles(plan: Plan, tick: Tick) -> pd.DataFrame:
    """Particles carry only the oscillators, so the LFP alone shows their effect most."""
    trial, rows = Trial(plan.particle_s, PARTICLE_SEED), []
    for particles in plan.particles:
        for method in (METHODS["joint"], METHODS["lfp"]):
            run = trial.decode(use=method.use, particles=particles)
            began_s = time.process_time()
            (p_replay,) = run.collect("p_replay")
            step_us = 1e6 * (time.process_time() - began_s) / len(p_replay)
            tally = trial.tally(find_events(method, RULES["passes 0.99"], p_replay), 0.0)
            brier = np.mean((p_replay - trial.truth.replay) ** 2)
            cost = {"step_us": step_us, "times_real_time": 1e6 / RATE_HZ / step_us}
            rows.append(
                {"method": method.name, "particles": particles, "brier": brier} | cost | tally.row()
            )
        tick(plan.particle_s)
    return pd.DataFrame(rows)
