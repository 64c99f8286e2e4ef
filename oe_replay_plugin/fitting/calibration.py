"""Chooses the threshold that gives the false-event rate which the user asked for.

There is no truth, so an event is taken to be false if the offline detectors, which may look ahead,
find nothing there: no ripple when the LFP is used, and no population burst when spikes are.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from ..config import Config, parse_config
from ..features import Features
from ..model.replay_model import Model, OperatingPoint
from ..pipeline import Decoder
from .causal_band import bandpass_trace
from .labels import CLEAR_RIPPLE_Z, Labels

MOST_SECONDS = 600.0
MOST_THRESHOLD = 0.9999
_LEAST_ASKED, _LEAST_USUAL, _SAFE = 0.1, 0.6, 0.9  # thresholds
_SURE, _LEAST_LOG_ODDS = 2.5, -30.0
_USUAL_RATES = (0.5, 4.0)  # false events a minute
# The first spikes of a flood or of noise look like a replay's, until the guards have seen more.
_DURATION_MS = {"lfp": 0.0, "spikes": 10.0, "both": 10.0}
_RELEASE = 0.05  # low enough to bridge the dips within one event
_BLOCK_S = 60.0
_APART_S = 0.2  # peaks closer than this are one event
_AFTERGLOW_S = 0.1  # the probability takes this long to fall after a true event
_TAIL = 10


@dataclass(frozen=True)
class Calibration:
    """An operating point, and how it did on the data that it was chosen on."""

    point: OperatingPoint
    wanted_per_minute: float
    false_per_minute: float
    clear_ripples_found: int
    clear_ripples_sure: int  # that passed a probability of about 0.92
    clear_ripples: int
    stray_log_odds: float = 0.0  # passed once a minute where there is neither ripple nor burst


def stretches(features: Features, most_s: float = MOST_SECONDS) -> Iterator[Features]:
    """The data, or if they are too long, blocks from all over them."""
    start_s, stop_s = features.span
    if stop_s - start_s <= most_s + 1:
        yield features
        return
    for first_s in np.linspace(start_s, stop_s - _BLOCK_S, int(most_s / _BLOCK_S)):
        yield features.between(first_s, first_s + _BLOCK_S)


def offline_config(config: Config, use: str) -> Config:
    """What of the config bears on the probability, with these signals in use."""
    tables = config.model_dump(include={"position", "track", "decoder"})
    return parse_config(tables | {"decoder": tables["decoder"] | {"use": use}})


def calibrate(
    model: Model,
    features: Features,
    labels: Labels,
    config: Config,
    use: str,
    advance: Callable[[float], object],
) -> Calibration:
    """For the signals in `use`. `advance` is told of the seconds of data that have been decoded."""
    log_odds = np.full(len(labels.time), -np.inf)
    for stretch in stretches(features):
        for part in Decoder(model, offline_config(config, use)).chunks(stretch):
            log_odds[labels.step_of(part.time)] = special.logit(
                np.clip(part.p_replay, 1e-30, 1 - 1e-12)
            )
            advance(len(part.time) / model.rate_hz)
    decoded = np.isfinite(log_odds)
    minutes = labels.seconds(decoded) / 60
    published = config.fit.design == "published"
    duration_ms = config.events.min_duration_ms
    if duration_ms is None:
        duration_ms = OperatingPoint().min_duration_ms if published else _DURATION_MS[use]

    peaks = _unconfirmed_peaks(log_odds, labels, use)
    clear = labels.step_of(labels.ripples[labels.ripples[:, 2] > CLEAR_RIPPLE_Z, :2])
    reached = np.array([log_odds[first : last + 1].max() for first, last in clear])
    reached = np.sort(reached[np.isfinite(reached)])
    asked = config.fit.false_events_per_minute
    wanted = _usual_false_rate(features, labels, config, use) if asked is None else asked
    level = _level_for(peaks, wanted * minutes)
    threshold = float(np.clip(special.expit(level), *_limits(reached, peaks, config, use)))
    return Calibration(
        OperatingPoint(threshold, OperatingPoint().release if published else _RELEASE, duration_ms),
        wanted,
        float((peaks > special.logit(threshold)).sum() / minutes),
        int((reached > special.logit(threshold)).sum()),
        int((reached > _SURE).sum()),
        len(reached),
        max(_level_for(_unconfirmed_peaks(log_odds, labels, "both"), minutes), _LEAST_LOG_ODDS),
    )


def _limits(
    reached: NDArray[np.float64], peaks: NDArray[np.float64], config: Config, use: str
) -> tuple[float, float]:
    """The least and most threshold."""
    asked = config.fit.false_events_per_minute is not None
    if config.fit.design == "published":
        return OperatingPoint().threshold, MOST_THRESHOLD if asked else OperatingPoint().threshold
    if asked:
        return _LEAST_ASKED, MOST_THRESHOLD
    least, most = _usual_limits(reached, use)
    if len(peaks):  # little data would extrapolate to a threshold that is never reached
        most = min(most, max(special.expit(peaks[0] + 0.3), _SAFE, least))
    return least, most


def _usual_limits(reached: NDArray[np.float64], use: str) -> tuple[float, float]:
    """The least and most threshold, from the ascending log odds that clear ripples reached."""
    if use == "spikes":
        return 0.5, MOST_THRESHOLD
    if 4 * np.sum(reached > _SURE) <= len(reached):  # the "ripples" are the background's own tail
        return 0.95, MOST_THRESHOLD
    # Where ripples stand well clear of the threshold, a higher one is safer at little cost.
    found = reached[reached > special.logit(_LEAST_USUAL)]
    weak = found[min(len(found) // 20 + 1, len(found) - 1)]
    least = float(np.clip(special.expit(weak - 1.5), _LEAST_USUAL, _SAFE))
    return least, float(np.clip(special.expit(np.median(found) - 1), _SAFE, MOST_THRESHOLD))


def _usual_false_rate(features: Features, labels: Labels, config: Config, use: str) -> float:
    """Somewhat fewer than a causal band-pass threshold at 4 SD gives on the same data."""
    if use == "spikes":
        return _USUAL_RATES[0]
    known = np.isfinite(labels.z)
    lfp = np.where(known[:, None], features.lfp, np.nan)
    z = bandpass_trace(lfp, labels.rate_hz, lfp, config.lfp.ripple_band_hz, order=2)
    z[~ndimage.minimum_filter1d(known, 101)] = -np.inf
    rate = np.sum(_unconfirmed_peaks(z, labels, "lfp") > 4) / (labels.seconds(known) / 60)
    return float(np.clip(0.85 * rate, *_USUAL_RATES))


def _unconfirmed_peaks(
    values: NDArray[np.float64], labels: Labels, use: str
) -> NDArray[np.float64]:
    """The peaks of (steps,) values where the offline detectors find nothing, highest first."""
    real = {
        "lfp": [labels.ripples],
        "spikes": [labels.bursts],
        "both": [labels.ripples, labels.bursts],
    }
    values = values.copy()
    for first, last in labels.step_of(np.vstack(real[use])[:, :2] + [0, _AFTERGLOW_S]):
        values[first : last + 1] = -np.inf
    apart = round(_APART_S * labels.rate_hz)
    highest = (values == ndimage.maximum_filter1d(values, 2 * apart + 1)) & np.isfinite(values)
    return np.sort(values[highest & (values != np.roll(values, 1))])[::-1]


def _level_for(peaks: NDArray[np.float64], allowed: float) -> float:
    """The level that `allowed` such peaks are expected to pass in as much new data.

    On average k new peaks pass the k-th highest old one. Below one, the tail is taken to be
    exponential.
    """
    if len(peaks) < 2:
        return float(peaks[0]) if len(peaks) else -np.inf
    if allowed >= 1:
        return float(np.interp(allowed, np.arange(1, len(peaks) + 1), peaks))
    tail = peaks[: _TAIL + 1]
    return float(peaks[0] - np.mean(tail[:-1] - tail[-1]) * np.log(max(allowed, 1e-3)))
