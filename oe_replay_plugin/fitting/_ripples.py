"""The LFP's part of each step of `fit`, in the order in which they are taken."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from ..config import Config
from ..errors import ReplayError, counted
from ..features import Features
from ..model.oscillators import LfpModel
from ..model.replay_model import Model, Stream, Switching
from ..progress import progress_bar
from . import published_lfp, robust_lfp
from .calibration import Calibration, calibrate
from .labels import CLEAR_RIPPLE_Z, Labels
from .offline_ripples import runs
from .oscillator_em import cut_pieces
from .robust_lfp import for_coherent_ripples, with_common_below_band

FEWEST_RIPPLES = 10
_AIC_COUNTS = (4, 5, 6, 7, 8)
_WORTH = 0.12  # the share of the clear ripples that a weaker guard against artefacts must win
_MOST_RAISES = 3


def usable_channels(
    features: Features, config: Config, stream: Stream | None
) -> tuple[Features, tuple[int, ...], list[str]]:
    """The LFP channels that can be used, and a warning for each dead channel."""
    if features.lfp.shape[1] > 8:
        raise ReplayError(
            f"The LFP has {features.lfp.shape[1]} channels. Keep the best 8 or fewer."
        )
    changes = np.diff(features.lfp, axis=0)
    alive = (abs(changes) > 0).sum(0) > np.maximum(
        0.3 * np.isfinite(changes).sum(0), features.lfp_rate
    )
    dead = [f"LFP channel {channel + 1}" for channel in np.flatnonzero(~alive)]
    if stream and stream.dead:
        dead = [f"Channel {row + 1} ({stream.channel_names[row]})" for row in stream.dead]
    warnings = [f"{name} is flat or dead, and is left out." for name in dead]
    return (
        features if alive.any() else features.without("lfp"),
        tuple(np.flatnonzero(alive).tolist()),
        warnings,
    )


def settled_config(features: Features, config: Config, channels: tuple[int, ...]) -> Config:
    """The config with the ripple band that the labels and the model will use."""
    return config


def fit_lfp(
    features: Features, labels: Labels, channels: tuple[int, ...], config: Config, progress: bool
) -> tuple[LfpModel, dict[str, Any]]:
    """The LFP's likelihood, and a summary of each fit of the oscillators."""
    counts = _AIC_COUNTS if config.fit.oscillators == "aic" else (config.fit.oscillators,)
    robust = config.fit.design == "robust"
    fit = robust_lfp.fit_robust_lfp if robust else published_lfp.fit_published_lfp
    iterations = len(counts) * (robust_lfp if robust else published_lfp).ITERATIONS
    lfp = features.lfp[:, list(channels)].astype(np.float64)
    with progress_bar("Fitting oscillators", iterations, progress) as bar:
        model, fits = fit(
            lfp, labels.z, labels.rate_hz, config.lfp.ripple_band_hz, counts, bar.update
        )
    summary = {
        str(n): {"aic": one.aic, "log_likelihoods": list(one.log_likelihoods)}
        for n, one in fits.items()
    }
    return replace(model, channels=channels), summary


def usual_ripple_onset(labels: Labels) -> float:
    """The default design's chance that a ripple starts in a step, unless the user sets one."""
    return robust_lfp.ONSET_PROBABILITY


def ripple_switching(
    lfp: LfpModel | None, rate_hz: float, onset: float, stay: float, running_factor: float
) -> Switching:
    """The default design's chain over the LFP's regimes."""
    return robust_lfp.robust_switching(onset, stay, running_factor)


def calibrated_lfp(
    model: Model,
    features: Features,
    labels: Labels,
    config: Config,
    advance: Callable[[float], object],
) -> tuple[Model, Calibration]:
    """The model with `lfp` and `switching` adapted to the data, and how the LFP alone then does.

    `advance` is told of the seconds of data that have been decoded, in one pass or several.
    """

    def judge(candidate: Model) -> Calibration:
        return calibrate(candidate, features, labels, config, "lfp", advance)

    if config.fit.design == "published":
        return model, judge(model)
    return _adjusted(model, judge, config.lfp.ripple_band_hz)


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


def measured_spectra(lfp: NDArray[np.floating], labels: Labels) -> dict[str, Any]:
    """One-sided densities (frequencies, channels) in µV²/Hz, outside ripples and in them."""
    spectra: dict[str, Any] = {}
    for name, mask, length_s in (
        ("background", labels.z < 2, 0.5),
        ("ripple", labels.in_event, 0.04),
    ):
        pieces = cut_pieces(lfp, runs(mask), round(length_s * labels.rate_hz), 1000)
        if pieces.size:
            hertz, density = signal.periodogram(
                pieces, labels.rate_hz, "hann", detrend="linear", axis=0
            )
            spectra[name] = {
                "frequency_hz": hertz[1:-1].tolist(),
                "density": density.mean(1)[1:-1].tolist(),
            }
    return spectra


def diagnose_lfp(
    model: Model, features: Features, labels: Labels, config: Config
) -> tuple[dict[str, Any], list[str]]:
    """The LFP's entries for the model's diagnostics, and its warnings. There may be no LFP."""
    clear = int((labels.ripples[:, 2] > CLEAR_RIPPLE_Z).sum())
    found: dict[str, Any] = {"ripples": len(labels.ripples), "clear_ripples": clear}
    warnings = []
    if model.lfp:
        found["spectra"] = measured_spectra(features.lfp[:, list(model.lfp.channels)], labels)
        if len(labels.ripples[labels.ripples[:, 2] > 3]) < FEWEST_RIPPLES:
            warnings.append(
                f"Too few ripples: {len(labels.ripples)} found, {clear} of them clear. "
                "Include more rest, or choose LFP channels in the pyramidal layer."
            )
    return found, warnings


def missed_ripple_warnings(calibrations: dict[str, Any]) -> list[str]:
    """From the "calibration" entry of a model's diagnostics."""
    main = list(calibrations.values())[-1]
    if 2 * main["clear_ripples_found"] >= main["clear_ripples"]:
        return []
    return [
        f"At this false-event rate only {main['clear_ripples_found']} of "
        f"{main['clear_ripples']} clear ripples are found. Fit on more data, check "
        "lfp.ripple_band_hz, or raise fit.false_events_per_minute."
    ]


def lfp_summary(model: Model) -> list[str]:
    """The lines on the LFP of a fitted model's summary."""
    if not model.lfp:
        return []
    found = model.diagnostics
    return [
        f"LFP: {counted(len(model.lfp.channels), 'channel')}, "
        f"{counted(model.lfp.oscillator_count, 'oscillator')}; "
        f"the offline detector finds {counted(found['ripples'], 'ripple')}, "
        f"{found['clear_ripples']} of them clear."
    ]
