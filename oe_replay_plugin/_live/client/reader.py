"""The connection to the GUI's ZMQ Interface.

`EventListener` of open-ephys-python-tools is for another plugin, the Event Broadcaster. It carries
no samples, and skips the ZMQ Interface's messages, which have three frames.
"""

import contextlib
import json
import math
import time
import uuid
from collections.abc import Callable, Collection

import zmq

from .buffers import Assembler, Buffer
from .sockets import connect
from .wire import MalformedError, parse

_HEARTBEAT_S = 1.0
_MESSAGES_AT_ONCE = 512
_QUEUED_MESSAGES = 20_000


class StreamReader:
    """Never waits: poll `socket` for that. `report` is told of the first malformed message."""

    def __init__(
        self, context: zmq.Context, host: str, port: int, report: Callable[[str], None]
    ) -> None:
        self.socket = connect(context, zmq.SUB, host, port, rcvhwm=_QUEUED_MESSAGES)
        self.socket.subscribe(b"")
        self.assembler, self.malformed = Assembler(), 0
        self.sockets, self._report = [self.socket], report
        self.missing: list[int] = []
        self._heartbeats = connect(context, zmq.DEALER, host, port + 1, sndhwm=1)
        self._due_s = -math.inf
        heartbeat = {"application": "oe-replay", "uuid": str(uuid.uuid4()), "type": "heartbeat"}
        self._heartbeat = [b"", json.dumps(heartbeat).encode()]

    @property
    def lost(self) -> int:
        return self.assembler.lost

    @property
    def ready(self) -> bool:
        """Whether `read` has something to do."""
        return bool(self.socket.poll(0))

    def use(self, rows: Collection[int], lines: Collection[int]) -> None:
        """Each channel is a message that must be read, whether it is needed or not."""

    def read(self) -> list[Buffer]:
        """Take waiting messages, up to the first that ends a buffer."""
        for _ in range(_MESSAGES_AT_ONCE):
            try:
                message = parse(self.socket.recv_multipart(zmq.NOBLOCK))
            except zmq.Again:
                break
            except MalformedError as error:
                self.malformed += 1
                if self.malformed == 1:
                    self._report(f"Messages that cannot be read are skipped ({error}).")
                continue
            if buffers := list(self.assembler.add(*message)):
                return buffers
        return []

    def beat(self) -> None:
        """Send a heartbeat if one is due. It only puts us on the list in the plugin's editor."""
        if time.monotonic() > self._due_s:
            while self._heartbeats.poll(0):
                self._heartbeats.recv_multipart()
            with contextlib.suppress(zmq.Again):
                self._heartbeats.send_multipart(self._heartbeat, zmq.NOBLOCK)
                self._due_s = time.monotonic() + _HEARTBEAT_S
