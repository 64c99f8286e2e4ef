"""One Falcon Output's stream, and how it is brought to the samples of the main one."""

import math
import time
from collections import deque
from collections.abc import Callable

import numpy as np
import zmq
from numpy.typing import NDArray

from oe_replay_plugin._recordings.bands import probe_of
from oe_replay_plugin._recordings.resampling import HISTORY, held, interpolated, latest, rate_ratio

from .falcon_wire import Lines, Message, parse
from .sockets import connect
from .wire import MalformedError, Ttl

STOPPED_S = 0.25  # with no message for this long, another device's stream has stopped
_QUEUED_MESSAGES, _QUEUED_S = 256, 1.0
_SAME_BUFFER_S = 0.005
_CATCHING_UP, _MOST_BEHIND_S = 1.002, 0.1


class Stream:
    """Attributes:
    queue: the messages that have yet to be taken, each with when it came.
    last: the last one that was taken.
    lost: how many numbers were skipped.
    """

    def __init__(self, context: zmq.Context, host: str, port: int) -> None:
        self.socket = connect(context, zmq.SUB, host, port, rcvhwm=_QUEUED_MESSAGES)
        self.socket.subscribe(b"")
        self.port, self.lost = port, 0
        self.queue: deque[tuple[Message, float]] = deque()
        self.last: Message | None = None
        self._lines = Lines()

    def receive(self, malformed: Callable[[int, MalformedError], None]) -> None:
        """Move what has come into the queue, which keeps only the newest second."""
        for _ in range(_QUEUED_MESSAGES):
            try:
                message = parse(self.socket.recv(zmq.NOBLOCK, copy=False).buffer)
            except zmq.Again:
                break
            except MalformedError as error:
                malformed(self.port, error)
                continue
            self.queue.append((message, time.perf_counter()))
            most = min(_QUEUED_S * message.sample_rate / len(message.words) + 4, 4096)
            while len(self.queue) > max(most, 64):
                self.queue.popleft()

    def take(self) -> tuple[Message, list[Ttl], bool, bool]:
        """The next message, its edges, whether some were lost, and whether it begins afresh.

        Messages are numbered on through Stop and Start. Samples are numbered anew then, but they
        go back too when the File Reader loops, which it does with no pause.
        """
        message, last = self.queue.popleft()[0], self.last
        self.last, skipped, restarted = message, 0, True
        if last is not None:
            skipped = (message.number - last.number - 1 + 2**31) % 2**32 - 2**31
            pause_s = message.sent_s - last.sent_s - len(message.words) / message.sample_rate
            unbroken = not skipped and message.first_sample and pause_s < STOPPED_S
            restarted = skipped < 0 or (message.first_sample < last.stop and not unbroken)
        self.lost += max(skipped, 0)
        if restarted:
            self._lines = Lines()
        return message, self._lines.edges(message, skipped > 0), skipped > 0, restarted


class Follower(Stream):
    """A stream beside the main one.

    The LFP band of the main stream's probe is `locked`: its sample numbers say where it belongs.
    Another device's have another origin and drift, so its newest samples are used.

    Attributes:
        edges, edges_lost: since they were last cleared.
    """

    def __init__(self, context: zmq.Context, host: str, port: int) -> None:
        super().__init__(context, host, port)
        self.edges: list[Ttl] = []
        self.edges_lost = False
        self._past: deque[Message] = deque(maxlen=_QUEUED_MESSAGES)
        self._place = -math.inf

    def locked(self, main: Message) -> bool:
        probe = probe_of(main.stream)
        return self.last is not None and bool(probe) and probe == probe_of(self.last.stream)

    def reaches(self, main: Message) -> bool:
        """Take the messages that go with this one, and say whether there are enough."""
        while self.queue and not (self.locked(main) and self._covers(main)):
            ahead_s = self.queue[0][0].sent_s - main.sent_s
            served = self._is_fresh(main) and not self.locked(main)
            if self.last and ahead_s > (_SAME_BUFFER_S if served else STOPPED_S):
                break
            before = self.last
            message, edges, lost, _ = self.take()
            same = before and (before.stream, len(before.data)) == (
                message.stream,
                len(message.data),
            )
            if not (before and same and before.stop <= message.first_sample):
                self._past.clear()
                self._place = -math.inf
            self._past.append(message)
            self.edges, self.edges_lost = self.edges + edges, self.edges_lost or lost
        return self._covers(main) if self.locked(main) else self._is_fresh(main)

    def _is_fresh(self, main: Message) -> bool:
        if self.last is None:
            return False
        buffer_s = len(self.last.words) / self.last.sample_rate
        return main.sent_s - self.last.sent_s < max(STOPPED_S, 3 * buffer_s)

    def _covers(self, main: Message) -> bool:
        newest = self._past[-1]
        ratio = rate_ratio(newest.sample_rate, main.sample_rate)
        needed = int(latest((main.stop - 1) * ratio))
        return self._is_fresh(main) and self._past[0].first_sample <= needed < newest.stop

    def bring(self, main: Message, rows: NDArray[np.int64]) -> NDArray[np.float32]:
        """(rows, the main message's samples) once it `reaches`; NaN where messages were lost."""
        newest, steps = self._past[-1], np.arange(len(main.words))
        ratio = rate_ratio(newest.sample_rate, main.sample_rate)
        if self.locked(main):
            places = (main.first_sample + steps) * ratio
            first = max(int(latest(places[0])) - HISTORY, 0)
            return interpolated(
                self._window(first, int(latest(places[-1])) + 1, rows), places - first
            )
        # It runs on smoothly through bursts, and creeps up on the newest sample.
        end = min(self._place + len(steps) * ratio * _CATCHING_UP, newest.stop - 1)
        if newest.stop - end > _MOST_BEHIND_S * newest.sample_rate:
            end = newest.stop - 1
        earliest = max(self._place, self._past[0].first_sample)
        places, self._place = np.maximum(end - steps[::-1] * ratio, earliest), end
        first = int(places[0])
        return held(self._window(first, int(latest(places[-1])) + 1, rows), places - first)

    def _window(self, first: int, stop: int, rows: NDArray[np.int64]) -> NDArray[np.float32]:
        window = np.full((len(rows), stop - first), np.nan, np.float32)
        for message in reversed(self._past):
            if message.stop <= first:
                break
            start, end = max(first, message.first_sample), min(stop, message.stop)
            if start < end:
                own = slice(start - message.first_sample, end - message.first_sample)
                window[:, start - first : end - first] = message.data[rows, own]
        return window
