"""The operating point: the design's own, or the threshold for a false-event rate of the user's.

There is no truth, so an event is taken to be false if the offline detectors, which may look ahead,
find nothing there: no ripple when the LFP is used, and no population burst when spikes are.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from oe_replay_plugin._config import Config, parse_config
from oe_replay_plugin._features import Features
from oe_replay_plugin._model.replay_model import Model, OperatingPoint
from oe_replay_plugin._pipeline import Decoder

from .labels import CLEAR_RIPPLE_Z, Labels
from .lfp.offline_ripples import runs

MOST_SECONDS = 600.0
MOST_THRESHOLD = 0.9999
_USUAL_THRESHOLD, _LEAST_ASKED = 0.5, 0.1
_SURE, _LEAST_LOG_ODDS = 2.5, -30.0
_RELEASE = 0.05  # low enough to bridge the dips within one event
_BLOCK_S = 60.0
_APART_S = 0.2  # peaks closer than this are one event
_DECAY_S = 0.1  # the probability takes this long to fall after a true event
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
    _events_s: tuple[tuple[float, float], ...] = ()  # from each onset to its end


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
        duration_ms = OperatingPoint().min_duration_ms if published else 0.0

    peaks = _unconfirmed_peaks(log_odds, labels, use)
    clear = labels.step_of(labels.ripples[labels.ripples[:, 2] > CLEAR_RIPPLE_Z, :2])
    reached = np.array([log_odds[first : last + 1].max() for first, last in clear])
    reached = np.sort(reached[np.isfinite(reached)])
    threshold = OperatingPoint().threshold if published else _USUAL_THRESHOLD
    if (asked := config.fit.false_events_per_minute) is not None:
        wanted = special.expit(_level_for(peaks, asked * minutes))
        threshold = float(np.clip(wanted, threshold if published else _LEAST_ASKED, MOST_THRESHOLD))
    false_per_minute = float((peaks > special.logit(threshold)).sum() / minutes)
    return Calibration(
        OperatingPoint(threshold, OperatingPoint().release if published else _RELEASE, duration_ms),
        false_per_minute if asked is None else asked,
        false_per_minute,
        int((reached > special.logit(threshold)).sum()),
        int((reached > _SURE).sum()),
        len(reached),
        max(_level_for(_unconfirmed_peaks(log_odds, labels, "both"), minutes), _LEAST_LOG_ODDS),
        _events_s(log_odds, labels, threshold),
    )


def _events_s(
    log_odds: NDArray[np.float64], labels: Labels, threshold: float
) -> tuple[tuple[float, float], ...]:
    found = []
    for first, end in runs(log_odds > special.logit(_RELEASE)):
        if len(above := np.flatnonzero(log_odds[first:end] > special.logit(threshold))):
            found.append((labels.time[first + above[0]], labels.time[end - 1]))
    return tuple(found)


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
    for first, last in labels.step_of(np.vstack(real[use])[:, :2] + [0, _DECAY_S]):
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
