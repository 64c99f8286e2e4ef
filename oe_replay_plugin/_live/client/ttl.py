"""TTLs through the GUI's Network Events plugin, without ever waiting for it.

A request that has left cannot be called back. So only one is out at a time: a plugin that stalls
holds at most one rising edge, and the fall that follows it on the same connection.

`NetworkControl` of open-ephys-python-tools blocks for up to a second on each edge. After one lost
answer its REQ socket refuses to send, so it could not lower the line that it had raised.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import zmq

from .sockets import connect

ANSWER_S = 0.25
_KEPT_ROUND_TRIPS = 1000


@dataclass(eq=False)
class Edge:
    """`time_s` is on the pipeline's clock, and the others are on the sender's `clock`."""

    line: int  # from 1
    rising: bool
    time_s: float = math.nan
    deadline_s: float = math.inf
    sent_s: float = math.nan


class TtlSender:
    """Queues edges; `pump` moves them on.

    Args:
        lines: every line that we drive, from 1, the most urgent first. They begin by being lowered.
        failed: told of each rise that was dropped or never confirmed, and why.
        late: given a sentence on each rise that was confirmed, but after its deadline.
        answer_s: how long to wait for an answer.

    Attributes:
        hold_s: the least time that a line stays high. The GUI stamps all edges that reach it
            during one buffer alike, so a shorter pulse could have no length.
        answering: whether the last request was confirmed.
        delivered: rises that the plugin confirmed.
        round_trips_s: of the latest requests.
    """

    def __init__(
        self,
        context: zmq.Context,
        host: str,
        port: int,
        lines: Sequence[int],
        failed: Callable[[Edge, str], None],
        late: Callable[[str], None],
        answer_s: float = ANSWER_S,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self.socket = connect(context, zmq.DEALER, host, port)
        self.hold_s = 0.0
        self.answering = False
        self.delivered = 0
        self.round_trips_s: deque[float] = deque(maxlen=_KEPT_ROUND_TRIPS)
        self._failed, self._late, self._clock = failed, late, clock
        self._queues: dict[int, deque[Edge]] = {line: deque() for line in lines}
        self._raised_s: dict[int, float] = {}  # the lines that may be high, and since when
        self._out: Edge | None = None
        self._requests, self.answer_s = 0, answer_s
        self.lower_all(surely=True)

    @property
    def idle(self) -> bool:
        """Whether every edge has been settled."""
        return self._out is None and not any(self._queues.values())

    @property
    def maybe_high(self) -> list[int]:
        """The lines that we raised, and whose fall has not been confirmed."""
        return sorted(self._raised_s)

    def rise(self, line: int, time_s: float, within_s: float) -> None:
        """Raise a line within this time, or not at all."""
        self._queues[line].append(Edge(line, True, time_s, self._clock() + within_s))

    def fall(self, line: int) -> None:
        """Lower a line, however long that takes."""
        queue = self._queues[line]
        if queue[-1].rising if queue else line in self._raised_s:
            queue.append(Edge(line, False))

    def lower_all(self, surely: bool = False) -> None:
        """Drop the rises that wait, and lower what we raised or, `surely`, every line."""
        for line, queue in self._queues.items():
            self._drop_rises(queue, math.inf, "the lines were being lowered")
            if not queue and (surely or line in self._raised_s):
                queue.append(Edge(line, False))

    def pump(self) -> None:
        """Take an answer, give up on what is overdue, and send the next edge."""
        self._take_answers()
        now_s = self._clock()
        if self._out and now_s - self._out.sent_s > self.answer_s:
            self.answering = False
            self._give_up(self._out, "got no answer, so it may have gone out late or not at all")
        for queue in self._queues.values():
            self._drop_rises(queue, now_s, "Network Events could not take it in time")
        ready = [queue for queue in self._queues.values() if queue and self._is_ready(queue[0])]
        if ready and self._out is None:
            self._send(min(ready, key=lambda queue: not queue[0].rising))

    def flush(self, timeout_s: float) -> None:
        """Wait until every edge is settled, or for this long."""
        end_s = time.perf_counter() + timeout_s
        self.pump()
        while not self.idle and time.perf_counter() < end_s:
            self.socket.poll(2)
            self.pump()

    def _is_ready(self, edge: Edge) -> bool:
        if edge.rising:
            return self.answering
        return self._clock() >= self._raised_s.get(edge.line, -math.inf) + self.hold_s

    def _drop_rises(self, queue: deque[Edge], now_s: float, reason: str) -> None:
        while overdue := next((e for e in queue if e.rising and e.deadline_s <= now_s), None):
            place = queue.index(overdue)
            del queue[place]
            if place < len(queue) and not queue[place].rising:
                del queue[place]
            self._failed(overdue, f"was dropped, because {reason}")

    def _send(self, queue: deque[Edge]) -> None:
        edge, now_s = queue[0], self._clock()
        text = f"TTL Line={edge.line} State={edge.rising:d}"
        try:
            self.socket.send_multipart(
                [b"%d" % (self._requests + 1), b"", text.encode()], zmq.NOBLOCK
            )
        except zmq.Again:
            self.answering = False
            if edge.rising:  # a fall finds out when the plugin is back
                queue.appendleft(Edge(edge.line, False))
            return
        self._requests += 1
        self._out, edge.sent_s = queue.popleft(), now_s
        if edge.rising:
            self._raised_s[edge.line] = now_s

    def _take_answers(self) -> None:
        while self.socket.poll(0):
            request, *_, answer = self.socket.recv_multipart()
            edge, now_s = self._out, self._clock()
            if edge is None or request != b"%d" % self._requests:
                continue
            # An old plugin knows other words, and confirms its default line in place of ours.
            if not (answer.startswith(b"TTLHandled") and b"Line=%d" % edge.line in answer.split()):
                self.answering = False
                continue
            self._out, self.answering = None, True
            self.round_trips_s.append(now_s - edge.sent_s)
            if not edge.rising:
                self._raised_s.pop(edge.line, None)
                continue
            self._raised_s[edge.line] = now_s
            self.delivered += 1
            if now_s > edge.deadline_s:
                self._late(
                    f"The pulse on line {edge.line} at {edge.time_s:.3f} s may have been late: "
                    f"Network Events took {1000 * (now_s - edge.sent_s):.0f} ms to confirm it."
                )

    def _give_up(self, edge: Edge, what: str) -> None:
        self._out, queue = None, self._queues[edge.line]
        if not queue or queue[0].rising:
            queue.appendleft(Edge(edge.line, False))
        if edge.rising:
            self._failed(edge, what)
