"""The choices of `fit` that only running the filter can make."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from ..config import Config
from ..features import Features
from ..model.replay_model import Model
from ..progress import progress_bar
from .calibration import MOST_SECONDS, MOST_THRESHOLD, Calibration, calibrate
from .labels import Labels
from .robust_lfp import for_coherent_ripples, reweighed, with_common_below_band

_WORTH = 0.12  # the share of the clear ripples that a weaker guard against artefacts must win
_MOST_RAISES = 3
_SHARED_LOG_ODDS, _MOST_LOWERED, _MOST_RAISED = -0.5, 5.0, 1.2


def calibrated(
    model: Model, features: Features, labels: Labels, config: Config, progress: bool
) -> tuple[Model, dict[str, Any]]:
    """The model with an operating point for each choice of signals."""
    uses = [use for use, part in (("lfp", model.lfp), ("spikes", model.spikes)) if part]
    uses += ["both"] * (len(uses) == 2)
    seconds = min(features.span[1] - features.span[0], MOST_SECONDS)
    results: dict[str, Calibration] = {}
    with progress_bar("Choosing thresholds", len(uses) * seconds + 1, progress) as bar:

        def judge(candidate: Model, use: str = "lfp") -> Calibration:
            bar.total += seconds * (bar.n + seconds * (len(uses) - len(results)) > bar.total + 1)
            return calibrate(candidate, features, labels, config, use, bar.update)

        if model.lfp and config.fit.design == "robust":
            model, results["lfp"] = _adjusted(model, judge, config.lfp.ripple_band_hz)
        for use in uses[len(results) :]:
            if use == "both" and config.fit.design == "robust" and not config.fit.onset_probability:
                model = _balanced(model, results["lfp"], results["spikes"])
            results[use] = judge(model, use)
    points = {use: result.point for use, result in results.items()}
    return replace(model, operating_points=points), {
        use: asdict(result) for use, result in results.items()
    }


def _adjusted(
    model: Model, judge: Callable[[Model], Calibration], band_hz: tuple[float, float]
) -> tuple[Model, Calibration]:
    """The robust LFP model, as strict with artefacts as this animal's ripples allow."""
    assert model.lfp is not None
    lenient = replace(model, lfp=with_common_below_band(model.lfp, model.rate_hz, band_hz))
    ladder = [model, lenient, replace(lenient, switching=for_coherent_ripples(model.switching))]
    model, *others = ladder[1:] if len(model.lfp.channels) == 1 else ladder
    result = judge(model)
    for other in others:
        worth = result.clear_ripples_sure + _WORTH * result.clear_ripples
        if worth < result.clear_ripples and (tried := judge(other)).clear_ripples_sure > worth:
            model, result = other, tried
    # Near 1 the probability levels off and sorts events badly, so ask more of a ripple instead.
    for _ in range(_MOST_RAISES):
        if model.lfp and result.point.threshold > 0.98:
            model = replace(model, lfp=replace(model.lfp, band_level=1.15 * model.lfp.band_level))
            result = judge(model)
    return model, result


def _balanced(model: Model, lfp: Calibration, spikes: Calibration) -> Model:
    """With onsets at which the false events of both signals reach the same probability.

    Otherwise the surer-sounding signal would set the joint threshold, and the other could never
    reach it alone.
    """
    shared = min(max(lfp.stray_log_odds, spikes.stray_log_odds), _SHARED_LOG_ODDS)
    lowered = min(max(lfp.stray_log_odds - shared, 0.0), _MOST_LOWERED)
    raised = min(max(shared - spikes.stray_log_odds, 0.0), _MOST_RAISED)
    # Alone, spikes also have the onsets of the ripples, which are about as many again.
    joint = reweighed(model.switching, math.exp(-lowered), 2 * math.exp(raised))
    return replace(model, joint_switching=joint)


def calibration_warnings(calibrations: dict[str, Any]) -> list[str]:
    main, warnings = list(calibrations.values())[-1], []
    too_many = main["false_per_minute"] > main["wanted_per_minute"]
    if too_many and main["point"]["threshold"] >= MOST_THRESHOLD:
        warnings.append(
            f"Even the highest threshold leaves {main['false_per_minute']:.1f} events a minute "
            "that the offline detectors do not confirm. Look at the report before you stimulate."
        )
    if 2 * main["clear_ripples_found"] < main["clear_ripples"]:
        warnings.append(
            f"At this false-event rate only {main['clear_ripples_found']} of "
            f"{main['clear_ripples']} clear ripples are found. Fit on more data, check "
            "lfp.ripple_band_hz, or raise fit.false_events_per_minute."
        )
    return warnings
