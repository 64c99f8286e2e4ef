"""Ripples from the LFP alone, with `fit`'s defaults, beside the rivals.

    python -m benchmarks.animals.ripples FOLDER

Each rival has the band or the threshold that suits the judged data best. The terms of the Fra
recording restrict the publication of its figures.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from oe_replay_plugin._config import Config, parse_config
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting import fit
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._pipeline import Decoder, Result

from . import ripple_sets
from .ripple_networks import networks
from .ripple_sets import RATE_HZ, Case, best_band_pass

BINS = (0, 0.01, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 1)


def decoded(case: Case, config: Config | None = None) -> tuple[Model, Result]:
    model = fit(Features(case.fitted, RATE_HZ), config)
    return model, Decoder(model).process(Features(case.judged, RATE_HZ))


def reliability(cases: list[Case], traces: list[np.ndarray]) -> pd.DataFrame:
    """For the steps with each range of P(ripple): its mean, and the share in a planted ripple."""
    inside = [
        np.searchsorted(case.truth.ravel(), np.arange(len(trace)) / RATE_HZ, "right") % 2
        for case, trace in zip(cases, traces, strict=True)
    ]
    steps = pd.DataFrame({"P(ripple)": np.concatenate(traces), "true": np.concatenate(inside)})
    groups = steps.groupby(pd.cut(steps["P(ripple)"], BINS).rename("range"), observed=True)
    return groups.mean().assign(steps=groups.size())


def _compared(
    cases: list[Case], rivals: dict[str, Callable[[Case], dict[str, float]]]
) -> tuple[pd.DataFrame, list[np.ndarray]]:
    rows, traces = {}, []
    for case in cases:
        model, result = decoded(case)
        traces.append(result.p_replay)
        scores = {
            "ours": (model.config["lfp"]["ripple_band_hz"], case.score(result.events["trigger_s"])),
            "band-pass": best_band_pass(case),
            "band-pass, order 2": best_band_pass(case, order=2),
        } | {name: (None, score(case)) for name, score in rivals.items()}
        for name, (band_hz, score) in scores.items():
            band = "{:g}-{:g}".format(*band_hz) if band_hz else ""
            rows[case.name, name] = {"band, Hz": band, "ripples": len(case.truth)} | score
    table = pd.DataFrame.from_dict(rows, orient="index")
    for name, own in table.groupby(level=1, sort=False):
        sums, means = own[["ripples", "found", "false", "split"]].sum(), own[["F1", "delay, ms"]]
        rows["all", name] = {"band, Hz": ""} | dict(sums) | dict(means.mean())
    return pd.DataFrame.from_dict(rows, orient="index").round({"F1": 3, "delay, ms": 1}), traces


def _without_ripples(cases: Iterator[Case]) -> pd.DataFrame:
    rows = {}
    for case in cases:
        model, result = decoded(case)
        minutes = len(case.judged) / RATE_HZ / 60
        rows[case.name] = {
            "minutes": minutes,
            "fit warns": any("no clear ripples" in line for line in model.diagnostics["warnings"]),
            "ours": len(result.events) / minutes,
            "band-pass": best_band_pass(case)[1]["false"] / minutes,
        }
    return pd.DataFrame.from_dict(rows, orient="index").round(2)


def with_radiatum(count: int = 200) -> pd.DataFrame:
    case = ripple_sets.radiatum_case(count)
    without = replace(case, fitted=case.fitted[:, :2], judged=case.judged[:, :2])
    config = parse_config({"channels": {"radiatum": 3}})
    rows = {
        "ours, with the radiatum": case.score(decoded(case, config)[1].events["trigger_s"]),
        "ours, without": case.score(decoded(without)[1].events["trigger_s"]),
        "band-pass": best_band_pass(without)[1],
    }
    return pd.DataFrame.from_dict(rows, orient="index").round({"F1": 3, "delay, ms": 1})


def tables(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    """Titles and tables. What is skipped has a title that says so, and an empty table."""
    if not (rivals := networks(folder)):
        yield (
            "rippl-AI: skipped; it needs tensorflow, and its weights in the folder",
            pd.DataFrame(),
        )
    for title, cases, planted in (
        ("Mouse ripples spliced into real LFP", ripple_sets.mouse_cases(folder), True),
        ("Rat ripples planted in real LFP", ripple_sets.rat_cases(), True),
        (
            "Fra, against the offline detector (not to publish)",
            ripple_sets.fra_cases(folder),
            False,
        ),
    ):
        if not (cases := list(cases)):
            yield f"{title}: skipped; its files are absent", pd.DataFrame()
            continue
        table, traces = _compared(cases, rivals)
        yield title, table
        if planted:
            yield f"{title}: reliability", reliability(cases, traces).round(3)
    yield (
        "LFP without clear ripples: events a minute",
        _without_ripples(ripple_sets.empty_cases(folder)),
    )
    if ripple_sets.real_lfp.FOLDER.is_dir():
        yield "Rat ripples with their sharp waves", with_radiatum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds the recordings, at any depth")
    for title, table in tables(parser.parse_args().folder):
        print(f"\n{title}", *[table.to_string()] * (not table.empty), sep="\n", flush=True)


if __name__ == "__main__":
    main()
