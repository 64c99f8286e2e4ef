"""What only later data can tell of a step: its smoothed state, and its event's trajectory."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._config import Config
from oe_replay_plugin._control.events import ROUNDING_S
from oe_replay_plugin._control.guard import FAULTS
from oe_replay_plugin._inference.smoother import Filtered, Smoother
from oe_replay_plugin._inference.transitions.content import content_chain
from oe_replay_plugin._inference.transitions.regimes import event_rows
from oe_replay_plugin._log.journal import Kind, records_of
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._model.track import Track
from oe_replay_plugin._pipeline import Result
from oe_replay_plugin._pipeline.core import signals_in_use

from .trajectories import PATHS, describe_paths

NEAR_EVENT_S = 0.1 + ROUNDING_S
LEAD_S, TAIL_S = 0.1, 0.03  # the steps round an event through which paths are sampled
HOLD_S, HOLD_BYTES = 3.0, 128_000_000
CHUNK_HOLDS = 5


@dataclass(frozen=True)
class Settled:
    """Steps of which nothing more will be learnt.

    Attributes:
        near_event: (steps,) whether each lies within `NEAR_EVENT_S` of an event.
        smoothed: `result` with the smoother's `p_replay`, `position_cm` and `posterior`.
    """

    result: Result
    near_event: NDArray[np.bool_]
    smoothed: Result | None


class Smoothing:
    """Holds the latest results of a decoder with `details=True`, in bounded memory.

    Args:
        hold_s: the smoother's least look-ahead, and the longest stretch with a trajectory. It is
            shortened if that many steps would take more than `HOLD_BYTES`.

    Attributes:
        trajectories: `describe_paths` of each event that has ended, by its number.
    """

    def __init__(
        self, model: Model, config: Config, smooth: bool = False, hold_s: float = HOLD_S
    ) -> None:
        spikes = model.spikes if signals_in_use(model, config) != "lfp" else None
        chain = content_chain(spikes, model.track, model.rate_hz)
        self.smoother = Smoother(chain, event_rows(model, config.decoder.use))
        self.track = track = model.track if chain.bins else None
        self.regions = {r.name: track.region(r) for r in config.regions} if track else {}
        self.trajectories: dict[int, dict[str, Any]] = {}
        self._smooth, self._seed, self._step_s = smooth, config.decoder.seed, 1 / model.rate_hz
        self._hold = min(math.ceil(hold_s * model.rate_hz), HOLD_BYTES // (8 * chain.state_count))
        self._held: deque[Result] = deque()
        self._ended: deque[Any] = deque()  # events that wait for their tail
        self._spans: dict[float, tuple[float, float]] = {}  # of the events near the held steps

    def follow(self, results: Iterable[Result]) -> Iterator[Settled]:
        """Every step of `results` once and in order, some time after it went in."""
        for result in results:
            for trigger in records_of(result.records, Kind.TRIGGER):
                self._spans[trigger["event"]] = trigger["onset_s"], math.inf
            for event in result.events:
                self._spans[event["event"]] = event["onset_s"], event["end_s"]
                self._ended.append(event)
            self._held.append(result)
            while self._ended and (result.time[-1:] >= self._ended[0]["end_s"] + TAIL_S).any():
                self._describe(self._ended.popleft())
            steps = sum(len(held.time) for held in self._held)
            if steps >= self._hold * (1 + CHUNK_HOLDS * self._smooth):
                yield from self._release(steps - self._hold)
        while self._ended:
            self._describe(self._ended.popleft())
        yield from self._release(math.inf)

    def _release(self, most_steps: float) -> Iterator[Settled]:
        marginals = deque(
            self.smoother.smooth([filtered(held) for held in self._held]) if self._smooth else ()
        )
        while self._held and len(self._held[0].time) <= most_steps:
            result = replace(self._held.popleft(), details=np.zeros((0, 0)))
            most_steps -= len(result.time)
            near = np.zeros(len(result.time), bool)
            for event, (onset_s, end_s) in list(self._spans.items()):
                over = result.time > end_s + NEAR_EVENT_S
                near |= (result.time >= onset_s - NEAR_EVENT_S) & ~over
                if over.any():
                    del self._spans[event]
            smoothed = self._smoothed(result, *marginals.popleft()) if self._smooth else None
            yield Settled(result, near, smoothed)

    def _smoothed(self, result: Result, p: NDArray[np.float64], places: NDArray) -> Result:
        """Position and posterior as the filter defines them."""
        if self.track is None:
            return replace(result, p_replay=p)
        bins, animal = self.track.n_bins, nearest_bins(self.track, result.animal_cm)
        posterior = places[:, 0, :bins] + places[:, 1, :bins]
        known = np.flatnonzero(animal >= 0)
        posterior[known, animal[known]] += places[known, :, bins].sum(axis=1)
        decoded = np.flatnonzero((p > 0.5) | (animal < 0))
        source = places[decoded, (p[decoded] > 0.5).astype(int), :bins]
        position_cm = result.animal_cm.copy()
        position_cm[decoded] = np.where(
            source.any(axis=1), self.track.linear_cm[source.argmax(axis=1)], np.nan
        )
        return replace(result, p_replay=p, position_cm=position_cm, posterior=posterior)

    def _describe(self, event: Any) -> None:
        limits_s = event["onset_s"] - LEAD_S, event["end_s"] + TAIL_S
        if self.track is None or limits_s[1] - limits_s[0] > self._hold * self._step_s:
            return
        parts = [(held, slice(*np.searchsorted(held.time, limits_s))) for held in self._held]
        pieces = [filtered(held, steps) for held, steps in parts]
        time = np.concatenate([held.time[steps] for held, steps in parts])
        rng = np.random.default_rng([self._seed, int(event["event"])])
        stretch = Filtered(*map(np.concatenate, zip(*pieces, strict=True)))
        states = self.smoother.sample(stretch, PATHS, rng)
        state = np.arange(stretch.details.shape[1])
        column = state % self.smoother.columns
        replayed = (state >= self.smoother.outside) & (column < self.track.n_bins)
        replayed_bin = np.append(np.where(replayed, column, -1), -1)
        during = (time >= event["onset_s"]) & (time <= event["end_s"])
        self.trajectories[int(event["event"])] = describe_paths(
            replayed_bin[states], during, self._step_s, self.track, self.regions, rng
        )


def filtered(result: Result, steps: slice = slice(None)) -> Filtered:
    """What the smoother needs of a result with details."""
    fault = result.status[steps] & FAULTS != 0
    return Filtered(result.details[steps], result.p_replay[steps], fault)


def nearest_bins(track: Track, linear_cm: NDArray[np.float64]) -> NDArray[np.int64]:
    """The bin at each place on the linear axis, or -1 for NaN."""
    lower_cm = track.linear_cm - track.widths_cm / 2
    bins = np.maximum(np.searchsorted(lower_cm, linear_cm, "right") - 1, 0)
    return np.where(np.isnan(linear_cm), -1, bins)
