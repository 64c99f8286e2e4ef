"""The detectors of the study, all run, scored and tuned in one way."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._analysis.detectors import bandpass
from oe_replay_plugin._analysis.detectors.burst_content import (
    NONLOCAL_CM,
    WINDOW_MS,
    BurstContent,
    burst_content,
)
from oe_replay_plugin._analysis.detectors.comparison import PUBLISHED, Detector
from oe_replay_plugin._analysis.scoring import score
from oe_replay_plugin._analysis.sources import Run, Stretch
from oe_replay_plugin._config import parse_config
from oe_replay_plugin._fitting.lfp.offline_ripples import ripple_zscore, runs
from oe_replay_plugin._model import paper_parameters as paper
from oe_replay_plugin._model.paper import paper_model
from sim_stream._paper import simulate_paper

SCORED_S = 0.015  # shorter true events count neither as missed nor as false
TOLERANCE_S = 0.02  # lets a band-pass filter lag behind an event
FALSE_PER_MINUTE = 0.5
DURATIONS_MS = (0.0, 2.0, 4.0, 8.0, 15.0, 25.0)
_MOST_EXCESS = 3  # false events over the budget, past which no lower threshold is tried
RATE_HZ = paper.STEP_RATE_HZ

Variant = tuple[tuple[str, float], ...]  # the keyword arguments of a trace


class Setting(NamedTuple):
    threshold: float
    min_duration_ms: float
    variant: Variant = ()


@dataclass(frozen=True)
class Method:
    """A detector, the signals that it uses, and what tuning may choose from."""

    name: str
    label: str
    use: str
    published: Setting
    thresholds: tuple[float, ...]
    variants: tuple[Variant, ...] = ((),)

    @property
    def is_model(self) -> bool:
        return self.name not in PUBLISHED


def _variants(**choices: tuple[float, ...]) -> tuple[Variant, ...]:
    return tuple(itertools.product(*([(k, v) for v in values] for k, values in choices.items())))


def _published(name: str, **variant: float) -> Setting:
    detector = PUBLISHED[name]
    return Setting(detector.threshold, detector.min_duration_ms, tuple(variant.items()))


def _steps(first: float, last: float, step: float) -> tuple[float, ...]:
    return tuple(np.arange(first, last + step / 2, step).round(3).tolist())


_PAPERS_RULE = Setting(0.99, 15.0)
_PROBABILITIES = (0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99, 0.999, 0.9999)
METHODS = {
    method.name: method
    for method in (
        Method("joint", "Joint model", "both", _PAPERS_RULE, _PROBABILITIES),
        Method("lfp", "Model, LFP only", "lfp", _PAPERS_RULE, _PROBABILITIES),
        Method("spikes", "Model, spikes only", "spikes", _PAPERS_RULE, _PROBABILITIES),
        Method(
            *("two-window", "Two-window RMS", "lfp", _published("two-window")),
            _steps(1.4, 4.4, 0.2),
            _variants(short_ms=(4, 8, 16, 32), order=(2, 4)),
        ),
        Method("zscore", "Offline z-score", "lfp", _published("zscore"), _steps(1, 6, 0.25)),
        Method(
            *("bandpass", "Band-pass threshold", "lfp", _published("bandpass")),
            _steps(1, 7, 0.25),
            _variants(window_ms=(4, 8, 16, 32), order=(2, 4)),
        ),
        Method(
            *("burst", "Burst and content", "spikes"),
            _published("burst", window_ms=WINDOW_MS, nonlocal_cm=NONLOCAL_CM),
            (0.3, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99),
            _variants(window_ms=(2, 5, 10), nonlocal_cm=(10, 15, 20, 30, 45)),
        ),
    )
}


@dataclass(frozen=True)
class Tally:
    """How a detector did. Delays run from each hit's true start, and are (hits,)."""

    hits: int
    total: int
    false: int
    minutes: float
    onset_delays_ms: NDArray[np.float64]
    trigger_delays_ms: NDArray[np.float64]

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.hits + other.hits,
            self.total + other.total,
            self.false + other.false,
            self.minutes + other.minutes,
            np.append(self.onset_delays_ms, other.onset_delays_ms),
            np.append(self.trigger_delays_ms, other.trigger_delays_ms),
        )

    def row(self) -> dict[str, Any]:
        return {
            "hits": self.hits,
            "events": self.total,
            "miss_rate": 1 - self.hits / self.total if self.total else np.nan,
            "false": self.false,
            "false_per_minute": self.false / self.minutes,
            "median_onset_ms": np.median(self.onset_delays_ms) if self.hits else np.nan,
            "median_trigger_ms": np.median(self.trigger_delays_ms) if self.hits else np.nan,
        }


class Trial:
    """One simulated run with its true model. Costly traces are computed once."""

    def __init__(
        self,
        seconds: float,
        seed: int,
        lfp_noise_sd: float = paper.LFP_NOISE_SD,
        mark_sd: float = paper.MARK_SD,
    ) -> None:
        self.seconds = seconds
        self.truth = simulate_paper(seconds, seed, lfp_noise_sd, mark_sd)
        self.model = paper_model(lfp_noise_sd, mark_sd)
        self.p_replay: dict[str, NDArray[np.float64]] = {}  # by the signals in use
        self._bursts: dict[float, BurstContent] = {}

    def decode(self, details: bool = False, **decoder: Any) -> Run:
        config = parse_config({"decoder": decoder})
        return Stretch(self.truth.features).run(self.model, config, details)

    def trace(self, method: Method, variant: Variant) -> NDArray[np.floating]:
        lfp = self.truth.features.lfp
        options: dict[str, Any] = dict(variant)
        if method.name == "spikes":
            return self._spike_run[0]
        if method.is_model:
            if method.use not in self.p_replay:
                (self.p_replay[method.use],) = self.decode(use=method.use).collect("p_replay")
            return self.p_replay[method.use]
        if method.name == "burst":
            if (window_ms := options["window_ms"]) not in self._bursts:
                _, times, spikes, animal_cm = self._spike_run
                self._bursts[window_ms] = burst_content(
                    self.model, self.model.electrodes, times, spikes, animal_cm, window_ms
                )
            return self._bursts[window_ms].trace(options["nonlocal_cm"])
        if method.name == "two-window":
            return bandpass.two_window_trace(lfp, RATE_HZ, **options)
        if method.name == "bandpass":
            return bandpass.bandpass_trace(lfp, RATE_HZ, lfp, **options)
        return ripple_zscore(lfp, RATE_HZ)

    @cached_property
    def _spike_run(self) -> list[NDArray[Any]]:
        return self.decode(use="spikes").collect("p_replay", "time", "spikes", "animal_cm")

    def judge(self, method: Method, setting: Setting, tolerance_s: float = TOLERANCE_S) -> Tally:
        trace = self.trace(method, setting.variant)
        return self.tally(find_events(method, setting, trace), tolerance_s)

    def tally(self, events: NDArray[np.float64], tolerance_s: float = TOLERANCE_S) -> Tally:
        """A detection counts from its onset to its trigger, so that staying on earns nothing."""
        truth = self.truth.events
        scored = score(events[:, :2], truth, self.seconds, SCORED_S, tolerance_s)
        starts_s = truth[scored.found & (truth[:, 1] - truth[:, 0] >= SCORED_S), 0]
        first = np.searchsorted(events[:, 0], starts_s + scored.delays_s - 0.5 / RATE_HZ)
        return Tally(
            *(scored.hits, scored.total, scored.false_count, self.seconds / 60),
            1000 * scored.delays_s,
            1000 * (events[first, 1] - starts_s),
        )

    def tune(self, method: Method) -> Setting:
        """Of the settings within the false-event budget: the most hits, then the soonest."""
        ranks = {}
        for variant in method.variants:
            trace = np.asfortranarray(self.trace(method, variant))
            for min_duration_ms in DURATIONS_MS:
                for threshold in sorted(method.thresholds, reverse=True):
                    setting = Setting(threshold, min_duration_ms, variant)
                    tally = self.tally(find_events(method, setting, trace))
                    excess = max(tally.false - FALSE_PER_MINUTE * tally.minutes, 0)
                    delay_ms = tally.trigger_delays_ms.sum()
                    ranks[setting] = excess, -tally.hits, delay_ms, tally.false
                    if excess > _MOST_EXCESS:
                        break
        return min(ranks, key=ranks.__getitem__)


def find_events(method: Method, setting: Setting, trace: NDArray) -> NDArray[np.float64]:
    """(events, 3) onset_s, trigger_s and end_s. The model's are `decode --threshold`'s."""
    threshold, min_duration_ms, _ = setting
    if not method.is_model:
        return Detector(method.name, threshold, min_duration_ms).events(trace, RATE_HZ)
    begun = np.zeros(len(trace), bool)
    onsets, spans = runs(trace > threshold)[:, 0], runs(trace >= threshold / 2)
    spanned, first = np.unique(np.searchsorted(spans[:, 1], onsets, "right"), return_index=True)
    for onset, stop in zip(onsets[first], spans[spanned, 1], strict=True):
        begun[onset:stop] = True
    return bandpass.threshold_events(begun, RATE_HZ, 0.5, min_duration_ms)
