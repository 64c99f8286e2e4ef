"""One pass over a run's signals, in bounded memory: its offline ripples and a few events."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._analysis.decoding.results import Decode
from oe_replay_plugin._control.guard import BLANKED, FAULTS
from oe_replay_plugin._fitting.lfp.offline_ripples import offline_ripples
from oe_replay_plugin._log.reader import LiveLog
from oe_replay_plugin._pipeline import Result

BLOCK_S = 600.0
_CHUNK_STEPS = 15_000


@dataclass(frozen=True)
class Signals:
    """Consecutive steps. Arrays are (steps,) unless said otherwise, and NaN is unknown.

    Attributes:
        lfp: (steps, channels) µV.
        posterior: (steps, bins).
        spikes: (spikes, 2) time and electrode.
    """

    time: NDArray[np.float64]
    lfp: NDArray[np.floating]
    p_replay: NDArray[np.float64]
    p_smoothed: NDArray[np.float64]
    animal_cm: NDArray[np.floating]
    posterior: NDArray[np.floating]
    spikes: NDArray[np.float64]

    def between(self, start_s: float, stop_s: float) -> "Signals":
        """A copy of this part."""
        steps = slice(*np.searchsorted(self.time, (start_s, stop_s)))
        inside = (self.spikes[:, 0] >= start_s) & (self.spikes[:, 0] < stop_s)
        parts = {field.name: np.array(getattr(self, field.name)[steps]) for field in fields(self)}
        return Signals(**parts | {"spikes": self.spikes[inside]})

    @classmethod
    def join(cls, parts: list["Signals"]) -> "Signals":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


@dataclass(frozen=True)
class Traces:
    """What one pass kept.

    Attributes:
        windows: the signals round an event, by its number.
        ripples: (ripples, 3) the offline detector's start_s, end_s and peak_z; None without LFP.
    """

    windows: dict[int, Signals]
    ripples: NDArray[np.float64] | None


def scan(
    chunks: Iterable[Signals],
    spans_s: dict[int, tuple[float, float]],
    rate_hz: float,
    band_hz: tuple[float, float],
) -> Traces:
    """Keep these spans, and run the offline detector on blocks of about `BLOCK_S`."""
    parts: dict[int, list[Signals]] = {}
    held: list[NDArray[np.floating]] = []
    ripples: list[NDArray[np.float64]] = []
    block, steps, first_s = round(BLOCK_S * rate_hz), 0, np.nan

    def detect(lfp: NDArray[np.floating]) -> None:
        start_s = first_s + len(ripples) * block / rate_hz
        ripples.append(offline_ripples(lfp, rate_hz, band_hz) + np.array([start_s, start_s, 0]))

    for chunk in (chunk for chunk in chunks if len(chunk.time)):
        for event, (start_s, stop_s) in spans_s.items():
            if start_s <= chunk.time[-1] and chunk.time[0] < stop_s:
                parts.setdefault(event, []).append(chunk.between(start_s, stop_s))
        if chunk.lfp.size and band_hz[1] < rate_hz / 2:
            first_s = first_s if held else float(chunk.time[0])
            held.append(chunk.lfp)
            steps += len(chunk.lfp)
            while steps >= 1.5 * block:  # so that the last block is not a short one
                lfp = np.concatenate(held)
                detect(lfp[:block])
                held, steps = [lfp[block:]], steps - block
    if held and np.isfinite(lfp := np.concatenate(held)).any():
        detect(lfp)
    windows = {event: Signals.join(pieces) for event, pieces in parts.items()}
    return Traces(windows, np.concatenate(ripples) if ripples else None)


def decoded_signals(decode: Decode) -> Iterator[Signals]:
    """From posterior.npz, which has the posterior only near events."""
    arrays: dict[str, Any] = decode.arrays
    spike = detail = 0
    for first in range(0, len(arrays["time"]), _CHUNK_STEPS):
        steps = slice(first, first + _CHUNK_STEPS)
        time = np.array(arrays["time"][steps])
        spikes = slice(spike, spike := np.searchsorted(arrays["spike_times"], time[-1], "right"))
        near = slice(detail, detail := np.searchsorted(arrays["detail_time"], time[-1], "right"))
        posterior = np.zeros((len(time), len(arrays["bins_cm"])), np.float32)
        if posterior.size:
            rows = np.searchsorted(time, arrays["detail_time"][near])
            posterior[rows] = arrays["posterior"][near]
        smoothed = arrays.get("p_replay_smoothed")
        yield Signals(
            time,
            arrays["lfp"][steps],
            arrays["p_replay"][steps],
            time * np.nan if smoothed is None else smoothed[steps],
            arrays["animal_cm"][steps],
            posterior,
            np.column_stack([arrays["spike_times"][spikes], arrays["spike_electrodes"][spikes]]),
        )


def played_signals(results: Iterable[Result], decoding: bool) -> Iterator[Signals]:
    """From a pipeline, which has a probability only if it is `decoding` with a model."""
    for part in results:
        unknown = part.time * np.nan
        p_replay = part.p_replay if decoding else unknown
        yield Signals(
            part.time,
            part.lfp,
            p_replay,
            unknown,
            part.animal_cm,
            part.posterior,
            part.spikes[:, :2],
        )


def with_logged_state(chunks: Iterable[Signals], log: LiveLog, shift_s: float) -> Iterator[Signals]:
    """For want of the model: the log's coarse probability, and no LFP where the node had none."""
    times_s, p_replay = log.probability["time_s"].to_numpy(), log.probability["p_replay"].to_numpy()
    changes_s = log.status["time_s"].to_numpy()
    missing = np.append(False, log.status["status"].to_numpy() & (BLANKED | FAULTS) != 0)
    p_replay = np.append(p_replay, np.nan)
    for chunk in chunks:
        time = chunk.time - shift_s
        lost = missing[np.searchsorted(changes_s, time, "right")]
        yield replace(
            chunk,
            p_replay=p_replay[np.searchsorted(times_s, time)],
            lfp=np.where(lost[:, None], np.nan, chunk.lfp),
        )
