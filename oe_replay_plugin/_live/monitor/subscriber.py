"""A subscriber that keeps the last seconds of what a node published."""

import time
from collections import Counter, deque
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._live.protocol import decode, endpoint

LONGEST_S = 30
_COLUMN_S = 0.005
_SAME_REPLAY_S = 0.1
_SCALARS = ("p_replay", "animal_cm", "animal_x_cm", "animal_y_cm", "speed_cm_s")
_MOST_MESSAGES = 2000  # in one call, so that a window stays responsive
_LARGEST_FRAME_BYTES = 64_000_000


class Series:
    """The last `LONGEST_S` of a signal, in rows of `period_s` that hold its highest values.

    A row for which nothing came is NaN.
    """

    def __init__(self, period_s: float, width: int) -> None:
        self.period_s = period_s
        self._rows = np.full((int(LONGEST_S / period_s) + 2, width), np.nan, np.float32)
        self._stop = 0

    def add(self, times_s: NDArray[np.float64], values: NDArray[Any]) -> None:
        """Times (n,) ascend; values are (n, width)."""
        numbers, firsts = np.unique((times_s / self.period_s + 1e-3).astype(int), return_index=True)
        room, stop = len(self._rows), int(numbers[-1]) + 1
        self._rows[np.arange(max(self._stop, stop - room), stop) % room] = np.nan
        self._stop = stop
        kept = numbers >= stop - room
        places = numbers[kept] % room
        self._rows[places] = np.fmax(self._rows[places], np.fmax.reduceat(values, firsts)[kept])

    def last(self, seconds: float) -> NDArray[np.float32]:
        """(rows, width), oldest first."""
        numbers = np.arange(self._stop - round(seconds / self.period_s), self._stop)
        return self._rows[numbers % len(self._rows)]


class History:
    """One acquisition, from the time at which the subscriber joined.

    Attributes:
        scalars: P(replay), the animal's linear position, x and y, and its speed.
        replayed: (bins,) the posterior, summed over the last event and those just before it.
    """

    def __init__(self, info: dict[str, Any]) -> None:
        self.info, self.now_s = info, 0.0
        step_s, layout = 1 / info["step_rate_hz"], info["layout"]
        self.lfp = Series(step_s, layout["lfp_channels"])
        self.scalars = Series(_COLUMN_S, len(_SCALARS))
        self._begin_track()
        self.spans: deque[list[float]] = deque(maxlen=500)  # onset and end; inf while under way
        self.decisions: deque[dict[str, Any]] = deque(maxlen=1000)
        self.outcomes: Counter[tuple[str, str]] = Counter()
        self.event_count = 0

    def _begin_track(self) -> None:
        bins, track = self.info["layout"]["bins"], self.info["track"]
        if self.info.get("learning"):  # then the layout has room for any track
            bins = len(track["linear_cm"]) if track else 0
        self.posterior, self.replayed = Series(_COLUMN_S, bins), np.zeros(bins)

    def describe(self, info: dict[str, Any]) -> None:
        """Take a later description, which may be of a newly learnt model."""
        before, self.info = self.info, info
        if info["track"] != before["track"]:
            self._begin_track()

    def take(self, topic: str, content: dict[str, Any]) -> None:
        if topic == "steps":
            times_s = content["time"]
            self.now_s = float(times_s[-1])
            self.lfp.add(times_s, content["lfp"])
            self.scalars.add(times_s, np.column_stack([content[name] for name in _SCALARS]))
            if content["posterior"].shape[1] != len(self.replayed):  # a new track is on its way
                return
            self.posterior.add(times_s, content["posterior"])
            if self.spans:
                onset_s, end_s = self.spans[-1]
                inside = (times_s >= onset_s) & (times_s < end_s)
                sure = content["p_replay"][inside] ** 8  # an uncertain step shows the animal too
                self.replayed += sure @ content["posterior"][inside]
        elif topic == "trigger":
            if self.spans:  # its end may have been missed
                self.spans[-1][1] = min(self.spans[-1][1], content["onset_s"])
                if content["onset_s"] - self.spans[-1][1] > _SAME_REPLAY_S:
                    self.replayed[:] = 0
            self.spans.append([content["onset_s"], np.inf])
            self.event_count = content["event"]
        elif topic == "event" and self.spans and content["event"] == self.event_count:
            self.spans[-1][1] = content["end_s"]
        elif topic == "decision":
            self.decisions.append(content)
            self.outcomes[content["rule"], content["outcome"]] += 1


class Watch:
    """Follows the node at an address through its acquisitions and reloads.

    Attributes:
        history: None until the node has described itself.
        missed: messages that did not reach this subscriber.
    """

    def __init__(self, host: str, port: int) -> None:
        self.address = endpoint(host, port)
        self.history: History | None = None
        self.health: dict[str, Any] = {}
        self.missed = self._sequence = 0
        self._heard_s = -np.inf
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.SUB)
        self._socket.linger, self._socket.maxmsgsize = 0, _LARGEST_FRAME_BYTES
        self._socket.subscribe(b"")
        try:
            self._socket.connect(self.address)
        except zmq.ZMQError:
            self.close()
            raise ReplayError(f"{self.address} is not an address. Check the host.") from None

    @property
    def silent_s(self) -> float:
        """Since the last message."""
        return time.monotonic() - self._heard_s

    def receive(self) -> None:
        """Take the messages that wait."""
        for _ in range(_MOST_MESSAGES):
            if not self._socket.poll(0):
                break
            self.take(*decode(self._socket.recv_multipart()))

    def take(self, topic: str, content: dict[str, Any]) -> None:
        self._heard_s, history = time.monotonic(), self.history
        if self._sequence:
            self.missed += max(content["sequence"] - self._sequence - 1, 0)
        same = history and content["acquisition"] == history.info["acquisition"]
        if not same or content["sequence"] <= self._sequence:
            self.history, self.health = None, {}
        self._sequence = content["sequence"]
        if topic == "info":
            if self.history is None or self.history.info["started"] != content["started"]:
                self.history = History(content)
            self.history.describe(content)
        elif topic == "health":
            self.health = content
        elif self.history:
            self.history.take(topic, content)

    def close(self) -> None:
        self._context.destroy()
