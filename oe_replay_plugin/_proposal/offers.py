"""A config in the making, with the reason for each key."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._model.track import Track
from oe_replay_plugin._recordings.base import Recording

from .route import Route

if TYPE_CHECKING:
    from .probe.choosing import ProbeView


@dataclass
class Proposal:
    """A config in the making.

    Attributes:
        tables: the keys that are set, by table.
        reasons: why, by "table.key".
        warnings: what the user must check.
        seconds: how much of the recording was looked at.
        track, route, running_s: what a picture of the track can show.
        _probe: and what one of a probe can.
    """

    tables: dict[str, Any]
    reasons: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0
    track: Track | None = None
    route: Route | None = None
    running_s: NDArray[np.float64] | None = None
    _probe: "ProbeView | None" = None

    def is_given(self, table: str, *keys: str) -> bool:
        return any(key in self.tables.get(table, {}) for key in keys)

    def offer(self, table: str, key: str, value: Any, reason: str, doubtful: bool = False) -> None:
        """Set a key that is not yet set; a value of None gives only the reason."""
        if not self.is_given(table, key):
            if value is not None:
                self.tables.setdefault(table, {})[key] = value
            self.reasons[f"{table}.{key}"] = reason
            self.warnings += [f"{table}.{key}: {reason}"] * doubtful


def named(recording: Recording, row: int) -> str:
    return f"Channel {row + 1} ({' '.join(recording.channel_names[row].split())})"
