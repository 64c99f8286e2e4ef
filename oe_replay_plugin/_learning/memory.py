"""The bounded part of the past that models are learnt from."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._fitting.blocks import Block, Gatherer, without_spans
from oe_replay_plugin._fitting.lfp.offline_ripples import runs
from oe_replay_plugin._log.journal import Kind, Status

BLOCK_S = 5.0
RUNNING_S, STILL_S = 600.0, 300.0  # of the blocks of each kind
_FAULTS = Status.BAD_DATA | Status.FLOOD | Status.INTERNAL_FAULT
_UNTRUSTED = _FAULTS | Status.BLANKED | Status.RECOVERING | Status.NOISE_VETO
_MARGIN_S = 0.02  # noise has begun a little before a guard sees it
_PATCH_CM, _KEPT_VISITS = 25.0, 4


@dataclass(frozen=True)
class Remembered(Block):
    """A block, with how many events the node found in it, and how often it was blanked."""

    events: int = 0
    stimuli: int = 0


class Memory:
    """Running is only ever displaced by later running, so sleep does not erase the maze.

    Attributes:
        blocks: oldest first. Their times only ascend within an acquisition.
        seen_s: all that has come in.
    """

    def __init__(self, rate_hz: float, electrodes: Sequence[int]) -> None:
        self.blocks: list[Remembered] = []
        self.seen_s = 0.0
        self._gathered, self._electrodes = Gatherer(rate_hz), np.array(electrodes, np.int64)
        self._status: list[NDArray[Any]] = []
        self._next_s, self._events, self._last_status = np.nan, 0, 0

    def add(
        self,
        steps: Mapping[str, NDArray[Any]],
        spikes: NDArray[np.float64],
        records: NDArray[np.float64],
    ) -> None:
        """Steps by the names of a `Result`, with just their own spikes. Time may jump."""
        time_s, step_s = steps["time"], 1 / self._gathered.rate_hz
        self._events += int((records[:, 0] == Kind.TRIGGER).sum())
        jumps = np.flatnonzero(abs(np.diff(time_s) - step_s) > step_s / 2) + 1
        for rows in filter(len, np.split(np.arange(len(time_s)), jumps)):
            first_s, last_s = time_s[rows[[0, -1]]]
            if not abs(first_s - self._next_s) < step_s / 2:
                self._close()
            own = (spikes[:, 0] >= first_s) & (spikes[:, 0] <= last_s)
            names = ("time", "lfp", "animal_x_cm", "animal_y_cm")
            self._gathered.add({name: steps[name][rows] for name in names}, spikes[own])
            self._status.append(steps["status"][rows])
            self._next_s, self.seen_s = last_s + step_s, self.seen_s + len(rows) * step_s
        if self._gathered.seconds >= BLOCK_S:
            self._close()

    def _close(self) -> None:
        if not self._gathered.steps:
            return
        block, status = self._gathered.take(), np.concatenate(self._status)
        before = np.append(self._last_status, status[:-1])
        stimuli = np.sum((status & Status.BLANKED > 0) & (before & (Status.BLANKED | _FAULTS) == 0))
        missing_s = block.start_s + runs(status & _UNTRUSTED > 0) / self._gathered.rate_hz
        missing_s = (missing_s - [_MARGIN_S, 0]).reshape(-1, 2)
        features = without_spans(block.features, missing_s)
        features = replace(features, spike_electrodes=self._electrodes[features.spike_electrodes])
        if block.seconds >= BLOCK_S / 2 and np.diff(missing_s).sum() < 0.8 * block.seconds:
            times_s = block.start_s, block.stop_s
            self.blocks.append(
                Remembered(features, *times_s, missing_s, self._events, int(stimuli))
            )
            self._forget()
        self._status, self._events, self._last_status = [], 0, int(status[-1])

    def _forget(self) -> None:
        for running, most_s in ((False, STILL_S), (True, RUNNING_S)):
            kind = [block for block in self.blocks if block.is_running == running]
            if sum(block.seconds for block in kind) > most_s:
                least = _least_needed(kind) if running else kind[0]
                self.blocks = [block for block in self.blocks if block is not least]


def _least_needed(blocks: list[Remembered]) -> Remembered:
    """The oldest block whose every place has been run through several times since."""
    visits: Counter[tuple[float, ...]] = Counter()
    least = blocks[0]
    for block in reversed(blocks):
        patches = set(map(tuple, np.floor(block.run_places_cm / _PATCH_CM).tolist()))
        if all(visits[patch] >= _KEPT_VISITS for patch in patches):
            least = block
        visits.update(patches)
    return least


def newest(blocks: Sequence[Remembered], running_s: float, still_s: float) -> list[Remembered]:
    """The last so many seconds of the blocks of each kind, oldest first."""
    left_s, kept = [still_s, running_s], []
    for block in reversed(blocks):
        if left_s[block.is_running] > 0:
            left_s[block.is_running] -= block.seconds
            kept.append(block)
    return kept[::-1]


def cut_short(blocks: Sequence[Remembered]) -> bool:
    """Whether stimuli hid so many events that the rest would give a wrong idea of them."""
    return sum(block.stimuli for block in blocks) > 1 + 0.2 * sum(block.events for block in blocks)
