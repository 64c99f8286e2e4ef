"""What the companion publishes on ZMQ."""

from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._live.protocol import encode, endpoint
from oe_replay_plugin._log.journal import FIELD_TYPES, RECORD_FIELDS, JournalLayout, Kind, Outcome

_TOPICS = (
    *(Kind.TRIGGER, Kind.TRAITS, Kind.EVENT),
    *(Kind.DECISION, Kind.PULSE, Kind.EDGE, Kind.UNSENT),
)
_BACKLOG_MESSAGES = 500  # for each subscriber; a slower one misses messages


class Publisher:
    """A PUB socket, which never waits for a subscriber."""

    def __init__(self, header: dict[str, Any]) -> None:
        self.acquisition = 0
        self._layout = JournalLayout(**header["layout"])
        self._rules = [rule["name"] for rule in header["config"]["rules"]]
        self._sequence = 0
        # While learning, a row has room for any model, and only some of its bins are in use.
        self.bins = (
            self._layout.bins
            if not header.get("learning")
            else len((header["track"] or {}).get("linear_cm", ()))
        )
        live = header["config"]["live"]
        address = endpoint(live["publish_host"], live["publish_port"])
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUB)
        self._socket.sndhwm, self._socket.linger = _BACKLOG_MESSAGES, 200
        try:
            self._socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise ReplayError(
                f"Nothing is published on {address} ({zmq.strerror(error.errno or 0)}), so the "
                "monitor will not see this node. Change live.publish_port or live.publish_host."
            ) from None

    def send(self, topic: str, content: dict[str, Any]) -> None:
        self._sequence += 1
        stamp = {"acquisition": self.acquisition, "sequence": self._sequence}
        self._socket.send_multipart(encode(topic, content | stamp))

    def send_rows(self, steps: NDArray[np.float64], records: NDArray[np.float64]) -> None:
        """Publish rows of the journal."""
        for number, *values in records.tolist():
            if (kind := Kind(number)) in _TOPICS:
                fields = zip(RECORD_FIELDS[kind], values, strict=False)
                self.send(kind.name.lower(), {name: self._plain(name, v) for name, v in fields})
        if len(steps):
            named = self._layout.split_steps(steps)
            self.send("steps", named | {"posterior": named["posterior"][:, : self.bins]})

    def _plain(self, name: str, value: float) -> Any:
        if name == "rule":
            return self._rules[int(value)]
        if name == "outcome":
            return Outcome(int(value)).name.lower()
        return FIELD_TYPES.get(name, float)(value)

    def close(self) -> None:
        self._context.destroy()
