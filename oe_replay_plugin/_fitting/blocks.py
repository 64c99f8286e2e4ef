"""Data in blocks of some seconds, so that a fit can use a bounded part of a long recording."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._features import Features

_FRAME_RATE_HZ = 300.0
_STRIDE_S, _RUNNING_CM_S = 0.5, 6.0
_RUNNING_SHARE = 0.2  # of a block, for it to count as one of running
_SPLICE_S = 0.55  # after so long without a frame, the tracker takes the animal up afresh
_GOLDEN = 0.6180339887  # any run of its multiples is spread evenly between 0 and 1


@dataclass(frozen=True)
class Block:
    """Attributes:
    missing_s: (spans, 2) the times for which there are no data.
    """

    features: Features
    start_s: float
    stop_s: float
    missing_s: NDArray[np.float64] = field(default_factory=lambda: np.zeros((0, 2)))

    @property
    def seconds(self) -> float:
        return self.stop_s - self.start_s

    @cached_property
    def run_places_cm(self) -> NDArray[np.float64]:
        """(strides, 1 or 2) where the animal was in each half second in which it ran."""
        times, position = self.features.position_times, self.features.position
        frames = np.searchsorted(times, np.arange(self.start_s, self.stop_s + 1e-3, _STRIDE_S))
        places = position[frames.clip(max=len(times) - 1)] if len(times) else position
        return places[1:][
            np.linalg.norm(np.diff(places, axis=0), axis=1) > _RUNNING_CM_S * _STRIDE_S
        ]

    @property
    def running_s(self) -> float:
        return _STRIDE_S * len(self.run_places_cm)

    @property
    def is_running(self) -> bool:
        return bool(self.running_s >= _RUNNING_SHARE * self.seconds)


class Gatherer:
    """Makes blocks of what a pipeline reports, whose electrodes are indices."""

    def __init__(self, rate_hz: float) -> None:
        self.rate_hz, self.steps = rate_hz, 0
        self._every = max(1, round(rate_hz / _FRAME_RATE_HZ))
        self._parts: list[tuple[NDArray[Any], ...]] = []

    @property
    def seconds(self) -> float:
        return self.steps / self.rate_hz

    def add(self, steps: Mapping[str, NDArray[Any]], spikes: NDArray[np.float64]) -> None:
        """Consecutive steps, by the names of a `Result`, and their spikes."""
        frames = np.column_stack([steps[name] for name in ("time", "animal_x_cm", "animal_y_cm")])
        frames = frames[-self.steps % self._every :: self._every].copy()
        self._parts.append((steps["lfp"], spikes, frames))
        self.steps += len(steps["time"])

    def take(self) -> Block:
        """All that was added since the last block, which must be at least a step."""
        lfp, spikes, frames = map(np.concatenate, zip(*self._parts, strict=True))
        start_s, seconds = float(frames[0, 0]), self.seconds
        self._parts, self.steps = [], 0
        features = Features(
            lfp=lfp,
            lfp_rate=self.rate_hz,
            lfp_start=start_s,
            spike_times=spikes[:, 0] - 0.5 / self.rate_hz,
            spike_electrodes=spikes[:, 1].astype(np.int64),
            spike_marks=spikes[:, 2:].astype(np.float32),
            position_times=frames[:, 0],
            position=frames[:, 1:],
        )
        return Block(features, start_s, start_s + seconds)


def tidy_position(features: Features) -> Features:
    """With no frames if none is known, and with one column if y is always 0."""
    position = features.position
    frames = slice(None if np.isfinite(position).any() else 0)
    position = position[frames, : 2 if np.nan_to_num(position[:, 1:]).any() else 1]
    return replace(features, position_times=features.position_times[frames], position=position)


def blocks_of(features: Features, seconds: float) -> Iterator[Block]:
    start_s, stop_s = features.span
    step_s = 1 / features.lfp_rate
    length_s = round(seconds / step_s) * step_s
    for first_s in np.arange(start_s, stop_s, length_s):
        last_s = min(first_s + length_s, stop_s + step_s)
        yield Block(features.between(first_s, last_s), first_s, last_s)


def spread_sample(blocks: Iterable[Block], most_s: float) -> list[Block]:
    """At most so many seconds from all over the data, half of them running if there is as much."""
    kinds: tuple[dict[int, Block], ...] = ({}, {})
    for number, block in enumerate(blocks):
        kinds[block.is_running][number] = block
        while sum(kept.seconds for kind in kinds for kept in kind.values()) > most_s:
            larger = max(kinds, key=len)
            del larger[max(larger, key=lambda number: number * _GOLDEN % 1)]
    return [block for _, block in sorted((kinds[0] | kinds[1]).items())]


def without_spans(features: Features, spans_s: NDArray[np.float64]) -> Features:
    """With no LFP and no spikes in these (spans, 2) times."""
    if not len(spans_s):
        return features
    lfp = np.where(within(features.lfp_times, spans_s)[:, None], np.nan, features.lfp)
    return replace(features, lfp=lfp)._with_spikes(~within(features.spike_times, spans_s))


def within(times_s: NDArray[np.float64], spans_s: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether each of the ascending times lies in one of the (spans, 2), which may overlap."""
    begun, ended = (np.searchsorted(np.sort(ends), times_s, "right") for ends in spans_s.T)
    return begun > ended


def joined(blocks: Sequence[Block]) -> Block:
    """The blocks end to end, from time 0. Data are missing just before each jump in time."""
    starts_s = np.cumsum([0.0, *(block.seconds for block in blocks)])
    shifts_s = starts_s[:-1] - [block.start_s for block in blocks]
    jumps_s = starts_s[1:-1][abs(np.diff(shifts_s)) > 1e-4, None] - [_SPLICE_S, 0.0]
    parts = [block.features for block in blocks]

    def column(name: str, shifted: bool = False) -> NDArray:
        arrays = [getattr(part, name) for part in parts]
        return np.concatenate([*map(np.add, arrays, shifts_s)] if shifted else arrays)

    times_s, position = column("position_times", True), column("position")
    position[within(times_s, jumps_s)] = np.nan
    features = Features(
        lfp=column("lfp"),
        lfp_rate=parts[0].lfp_rate,
        spike_times=column("spike_times", True),
        spike_electrodes=column("spike_electrodes"),
        spike_marks=column("spike_marks"),
        position_times=times_s,
        position=position,
    )
    own = (block.missing_s + shift_s for block, shift_s in zip(blocks, shifts_s, strict=True))
    missing_s = np.vstack([jumps_s, *own])
    return Block(
        without_spans(tidy_position(features), missing_s), 0.0, float(starts_s[-1]), missing_s
    )
