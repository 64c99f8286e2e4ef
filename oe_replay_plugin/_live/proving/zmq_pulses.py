"""Test pulses through Network Events, and what comes back through the ZMQ Interface."""

import threading
import time
from collections.abc import Callable, Sequence

import numpy as np
import zmq

from oe_replay_plugin._config import channel_index
from oe_replay_plugin._config.rig import ZmqConfig
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._live.client.buffers import Buffer
from oe_replay_plugin._live.client.reader import StreamReader
from oe_replay_plugin._live.client.sockets import check_ports
from oe_replay_plugin._live.client.ttl import ANSWER_S, Edge, TtlSender
from oe_replay_plugin._live.client.wire import Ttl
from oe_replay_plugin._recordings import ArrayRecording, TtlEdges

from .pulses import Pulse, Pulser

PATIENCE_S = 10.0
_OURS, _OUR_NAME = -1, "Network Events"


class ZmqPulses:
    """Call `run`, or `step` until `finished`; then `close`.

    Args:
        channels: those on which a stimulus may come back, by name or number.
        warn: told of each pulse that could not be sent.
    """

    def __init__(
        self,
        where: ZmqConfig,
        pulses: Sequence[Pulse],
        end_s: float,
        channels: Sequence[str],
        warn: Callable[[str], None],
        answer_s: float = ANSWER_S,
    ) -> None:
        check_ports(where.data_port, where.events_port)
        self._where, self._end_s, self._channels, self._warn = where, end_s, channels, warn
        self._pulser, self._answer_s = Pulser(self, pulses), answer_s
        self._samples, self._rate, self.undelivered = 0, 0.0, 0
        self._edges: list[tuple[int, int, bool, int]] = []
        self._data: list[np.ndarray] = []
        self._unseen: list[int] = []  # the lines of our rises that have yet to come back
        self._context = context = zmq.Context()
        lines = sorted({pulse.line for pulse in pulses})
        try:
            self.reader = StreamReader(context, where.host, where.data_port, warn)
            self.sender = TtlSender(
                context, where.host, where.events_port, lines, self._failed, warn, answer_s
            )
        except BaseException:
            context.destroy(linger=0)
            raise

    @property
    def finished(self) -> bool:
        return self._pulser.now_s >= self._end_s

    def run(self, stop: threading.Event) -> None:
        """Send the whole plan, unless `stop` is set."""
        where, samples, heard_s = self._where, 0, time.monotonic()
        while not (self.finished or stop.is_set()):
            self.step()
            if self._samples > samples:
                samples, heard_s = self._samples, time.monotonic()
            elif time.monotonic() > heard_s + (1.0 if self._pulser.high else PATIENCE_S):
                raise ReplayError(
                    f"No data came from {where.host}:{where.data_port}, or Network Events does "
                    f"not answer on port {where.events_port}. Start acquisition, and check both."
                )

    def step(self) -> None:
        self.reader.socket.poll(1)
        self.sender.pump()
        for buffer in self.reader.read():
            if self._samples or self.sender.answering:
                self._take(buffer)
        self.reader.beat()

    def add_python_event(self, line: int, state: bool, /) -> None:
        if state:
            self.sender.rise(line + 1, self._samples / self._rate, self._answer_s)
            self._edges.append((self._samples, line + 1, True, _OURS))
            self._unseen.append(line + 1)
        else:
            self.sender.fall(line + 1)

    def recording(self) -> ArrayRecording:
        """The chosen channels and the TTLs. Our rises stand at the buffer that they were due in."""
        edges = TtlEdges.merged([tuple(np.reshape(self._edges, (-1, 4)).T)], {_OURS: _OUR_NAME})
        return ArrayRecording(np.hstack(self._data), self._rate, self._channels, ttl=edges)

    def close(self) -> None:
        """Lower the lines."""
        try:
            self.sender.lower_all()
            self.sender.flush(1.0 + self.sender.hold_s if self.sender.maybe_high else 0.1)
            for line in self.sender.maybe_high:
                self._warn(f"Line {line} MAY STILL BE HIGH. Check the stimulator.")
        finally:
            self._context.destroy(linger=0)

    def _take(self, buffer: Buffer) -> None:
        if self._samples and (buffer.restarted or buffer.gap or buffer.inputs_lost):
            raise ReplayError(
                "The stream restarted or lost messages during the test, so its delays would be "
                "wrong. Send fewer channels through the ZMQ Interface, and try again."
            )
        self._rate, count = buffer.layout.sample_rate, buffer.data.shape[1]
        rows = [channel_index(c, buffer.layout.names, "--input-channel") for c in self._channels]
        self._data.append(buffer.data[rows])
        for edge in buffer.inputs:
            if isinstance(edge, Ttl):
                if edge.rising and edge.line in self._unseen:
                    self._unseen.remove(edge.line)
                else:
                    sample = self._samples + getattr(edge, "sample", 0) - buffer.first_sample
                    self._edges.append((sample, *edge, getattr(edge, "source", 0)))
        self.sender.hold_s = count / self._rate
        self._pulser.advance(count / self._rate)
        self.sender.pump()
        self._samples += count

    def _failed(self, edge: Edge, what: str) -> None:
        self.undelivered += 1
        self._warn(f"A pulse on line {edge.line} {what}.")
