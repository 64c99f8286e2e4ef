"""LFP, detected spikes and position on one clock: what the decoder and `fit` work on."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

DEFAULT_STEP_RATE_HZ = 1500.0


@dataclass(frozen=True)
class Features:
    """The contents of a features file. An absent signal is an empty array.

    Attributes:
        lfp: (samples, channels) in µV; NaN where data are missing.
        lfp_start: the time of `lfp[0]` in seconds.
        spike_times: (spikes,) ascending, in seconds.
        spike_electrodes: (spikes,) any integers.
        spike_marks: (spikes, dimensions); NaN beyond the channels of a smaller electrode.
        position_times: (frames,) ascending, in seconds.
        position: (frames, 1 or 2) in cm; NaN where a frame was lost.
    """

    lfp: NDArray[np.floating] = field(default_factory=lambda: np.zeros((0, 0)))
    lfp_rate: float = DEFAULT_STEP_RATE_HZ
    lfp_start: float = 0.0
    spike_times: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    spike_electrodes: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    spike_marks: NDArray[np.floating] = field(default_factory=lambda: np.zeros((0, 0)))
    position_times: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    position: NDArray[np.float64] = field(default_factory=lambda: np.zeros((0, 1)))

    @property
    def has_lfp(self) -> bool:
        return self.lfp.size > 0

    @property
    def has_spikes(self) -> bool:
        return len(self.spike_times) > 0

    @property
    def has_position(self) -> bool:
        return len(self.position_times) > 0

    @property
    def lfp_times(self) -> NDArray[np.float64]:
        return self.lfp_start + np.arange(len(self.lfp), dtype=np.float64) / self.lfp_rate

    @property
    def span(self) -> tuple[float, float]:
        """The first and last time: the LFP's if there is one, or else that of all the data."""
        if self.has_lfp:
            return self.lfp_start, self.lfp_start + (len(self.lfp) - 1) / self.lfp_rate
        ends = [t[i] for t in (self.spike_times, self.position_times) if len(t) for i in (0, -1)]
        return (float(min(ends)), float(max(ends))) if ends else (0.0, 0.0)

    def between(self, start_s: float | None, stop_s: float | None) -> "Features":
        """The part from `start_s` up to but not including `stop_s`, on the same clock."""
        limits = np.array(
            [-np.inf if start_s is None else start_s, np.inf if stop_s is None else stop_s]
        )
        samples = np.ceil((limits - self.lfp_start) * self.lfp_rate - 1e-6)
        first, last = np.clip(samples, 0, len(self.lfp)).astype(int)
        spikes = slice(*np.searchsorted(self.spike_times, limits))
        frames = slice(*np.searchsorted(self.position_times, limits))
        return replace(
            self,
            lfp=self.lfp[first:last],
            lfp_start=float(self.lfp_start + first / self.lfp_rate),
            spike_times=self.spike_times[spikes],
            spike_electrodes=self.spike_electrodes[spikes],
            spike_marks=self.spike_marks[spikes],
            position_times=self.position_times[frames],
            position=self.position[frames],
        )

    def _with_spikes(self, kept: NDArray[np.bool_]) -> "Features":
        """With only the spikes that are true in (spikes,) `kept`."""
        names = ("spike_times", "spike_electrodes", "spike_marks")
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def without(self, *signals: str) -> "Features":
        """A copy that lacks the named signals: "lfp", "spikes" or "position"."""
        names = {
            "lfp": ("lfp",),
            "spikes": ("spike_times", "spike_electrodes", "spike_marks"),
            "position": ("position_times", "position"),
        }
        empty = Features()
        return replace(self, **{n: getattr(empty, n) for signal in signals for n in names[signal]})
