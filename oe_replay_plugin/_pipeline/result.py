"""What a stretch of data gave, as Python sees it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._log.journal import Journal, JournalLayout, Kind, records_of
from oe_replay_plugin._native.ring import drain


@dataclass(frozen=True)
class Result:
    """Arrays with one row a step, unless said otherwise. NaN stands for unknown.

    Attributes:
        time: of the step's last sample, in seconds.
        p_noise: the probability of the regimes that explain artefacts.
        position_cm: the likeliest replayed place in an event, or else the animal's.
        lfp_evidence, spike_evidence: what each added to the log odds of an event in this step.
        status: `Status` flags.
        lfp: (steps, channels) µV.
        oscillators: (steps, oscillators, 2) posterior means.
        posterior: (steps, bins) the represented place; what a row lacks of 1 is "no place".
        spikes: (spikes, 2 + dimensions) the step's time, the electrode's index, the marks.
        records: (records, 12) see `journal.RECORD_FIELDS`, or use the properties.
        details: what the smoother needs, if it was asked for.
        p_ripple, p_burst: of each kind of event; `p_replay` is that of either.
        p_content: that the spikes stand for a place, if an event is under way. These three are
            NaN where the model, or the signals in use, cannot tell.
    """

    time: NDArray[np.float64]
    p_replay: NDArray[np.float64]
    p_noise: NDArray[np.float64]
    position_cm: NDArray[np.float64]
    animal_cm: NDArray[np.float64]
    animal_x_cm: NDArray[np.float64]
    animal_y_cm: NDArray[np.float64]
    speed_cm_s: NDArray[np.float64]
    lfp_evidence: NDArray[np.float64]
    spike_evidence: NDArray[np.float64]
    status: NDArray[np.int16]
    lfp: NDArray[np.float32]
    oscillators: NDArray[np.float32]
    posterior: NDArray[np.float32]
    spikes: NDArray[np.float64]
    records: NDArray[np.float64]
    details: NDArray[np.float64]
    p_ripple: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    p_burst: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    p_content: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))

    @property
    def events(self) -> NDArray[Any]:
        """The events that ended in this stretch: `onset_s`, `trigger_s`, `end_s` and more."""
        return records_of(self.records, Kind.EVENT)

    @property
    def traits(self) -> NDArray[Any]:
        """The kind and size of those events, if the model tells them."""
        return records_of(self.records, Kind.TRAITS)

    @property
    def decisions(self) -> NDArray[Any]:
        """Each rule's `outcome` in each event."""
        return records_of(self.records, Kind.DECISION)

    @property
    def edges(self) -> NDArray[Any]:
        """TTL edges: `time_s`, `line` (from 1) and `rising`. Only raw buffers give these."""
        return records_of(self.records, Kind.EDGE)

    @classmethod
    def drain(cls, journal: Journal, layout: JournalLayout) -> "Result":
        """Take all that waits in a journal."""
        return cls(
            **layout.split_steps(drain(journal.steps)),
            spikes=drain(journal.spikes),
            records=drain(journal.records),
            details=drain(journal.details),
        )

    @classmethod
    def join(cls, parts: Iterable["Result"]) -> "Result":
        """One or more consecutive results as one."""
        listed = list(parts)
        if len(listed) == 1:
            return listed[0]
        return cls(*(np.concatenate([getattr(p, f.name) for p in listed]) for f in fields(cls)))
