"""What every reader of raw samples provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class TtlEdges:
    """TTL edges in time order: (edges,) each. Samples count from the recording's first."""

    samples: NDArray[np.int64]
    lines: NDArray[np.int64]  # from 1, as on the GUI's screen
    rising: NDArray[np.bool_]


class Recording(ABC):
    """Raw samples in the order and units in which the GUI would hand them to the node.

    Attributes:
        bit_volts: (channels,) the size of one stored step, in the channel's unit.
        units: "uV" for a headstage channel, "V" for an ADC.
        sample_count: from the first sample to the last, gaps included.
        first_sample_number: the acquisition system's number for sample 0.
        notes: what the user should know, such as a gap or a file that was cut short.
    """

    path: Path
    sample_rate: float
    channel_names: tuple[str, ...]
    bit_volts: NDArray[np.float64]
    units: tuple[str, ...]
    sample_count: int
    first_sample_number: int = 0
    notes: tuple[str, ...] = ()

    @abstractmethod
    def read(self, start: int, stop: int) -> NDArray[np.float32]:
        """A new C-ordered (channels, samples) array; NaN in a gap. Memory does not accumulate."""

    def ttl_edges(self) -> TtlEdges:
        """The TTLs that were recorded with the samples."""
        return TtlEdges(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, bool))

    @property
    def channel_count(self) -> int:
        return len(self.channel_names)

    @property
    def duration_s(self) -> float:
        return self.sample_count / self.sample_rate
