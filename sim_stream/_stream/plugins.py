"""Stand-ins for the GUI's ZMQ Interface and Network Events, as their peers on the wire see them."""

import json
import re
import struct
import time
from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from oe_replay_plugin._live.client.sockets import bind
from oe_replay_plugin._live.client.wire import DATA, EVENT, TTL_TYPE

STREAM_NAME = "simulated"


class ZmqInterface:
    """Publishes on `port`, and answers heartbeats on the next.

    Attributes:
        subscribed: whether a client has ever been there to receive.
        applications: the name of each client that sent a heartbeat, by its UUID.
    """

    def __init__(self, context: zmq.Context, host: str, port: int) -> None:
        self.data = bind(context, zmq.XPUB, host, port)  # a PUB that tells of its subscribers
        self.heartbeats = bind(context, zmq.REP, host, port + 1)
        self.sockets = [self.data, self.heartbeats]
        self.subscribed = False
        self.applications: dict[str, str] = {}
        self.message_number = 0
        self._words: dict[int, int] = {}

    def send_samples(
        self,
        data: NDArray[np.float32],
        names: Sequence[str],
        first_sample: int,
        sample_rate: float,
        lose: Container[int] = (),
    ) -> None:
        """Send (channels, samples), but for the channels in `lose`, which only use up a number."""
        for channel, (values, name) in enumerate(zip(data, names, strict=True)):
            if channel in lose:
                self.message_number += 1
                continue
            content = {
                "stream": STREAM_NAME,
                "channel_num": channel,
                "channel_name": name,
                "num_samples": len(values),
                "sample_num": first_sample,
                "sample_rate": float(sample_rate),
            }
            self._send(DATA, "data", content, values.astype("<f4", copy=False).tobytes())

    def send_ttl(self, source_node: int, sample: int, line: int, rising: bool) -> None:
        """Send an edge; `line` counts from 1. The payload ends with the node's first 64 lines."""
        bit, word = (1 << (line - 1)) % 2**64, self._words.get(source_node, 0)
        word = self._words[source_node] = word | bit if rising else word & ~bit
        content = {
            "stream": STREAM_NAME,
            "source_node": source_node,
            "type": TTL_TYPE,
            "sample_num": sample,
        }
        self._send(EVENT, "event", content, struct.pack("<BBQ", line - 1, rising, word))

    def answer(self) -> None:
        """Deal with one waiting subscription and one heartbeat."""
        if self.data.poll(0):
            self.subscribed |= self.data.recv()[:1] == b"\1"
        if self.heartbeats.poll(0):
            try:
                message = json.loads(self.heartbeats.recv_multipart()[0])
                self.applications[str(message.get("uuid"))] = str(message.get("application"))
                event = message.get("type") == "event"
                answer = "message correctly parsed" if event else "heartbeat received"
            except (ValueError, AttributeError, RecursionError):
                answer = "JSON message could not be read"
            self.heartbeats.send_string(answer)

    def _send(self, envelope: bytes, kind: str, content: dict[str, Any], payload: bytes) -> None:
        self.message_number += 1
        header = {
            "message_num": (self.message_number + 2**31) % 2**32 - 2**31,
            "type": kind,
            "content": content,
            "data_size": len(payload),
            "timestamp": time.time_ns() // 10**6,
        }
        self.data.send_multipart([envelope, json.dumps(header).encode(), payload])


class NetworkEvents:
    """Takes commands on `port`. Recording is only pretended.

    Attributes:
        edges: the line (from 1) and state of the TTLs that wait for the next buffer.
    """

    def __init__(self, context: zmq.Context, host: str, port: int) -> None:
        self.socket = bind(context, zmq.REP, host, port)
        self.acquiring, self.recording = True, False
        self.edges: list[tuple[int, bool]] = []

    def answer(self) -> None:
        """Deal with one waiting request."""
        if self.socket.poll(0):
            text = self.socket.recv_multipart()[0].decode(errors="replace")
            self.socket.send_string(self._handle(text))

    def _handle(self, text: str) -> str:
        command = text.split(" ")[0].lower()
        if command == "ttl":
            return self._ttl(text)
        if command in ("isacquiring", "isrecording"):
            return f"{self.acquiring if command == 'isacquiring' else self.recording:d}"
        changes = {
            "startacquisition": (True, self.recording, "StartedAcquisition"),
            "stopacquisition": (False, False, "StoppedAcquisition"),
            "startrecord": (True, True, "NotHandled" if self.recording else "StartedRecording"),
            "stoprecord": (self.acquiring, False, "StoppedRecording"),
        }
        unknown = (self.acquiring, self.recording, "NotHandled")
        self.acquiring, self.recording, answer = changes.get(command, unknown)
        return answer

    def _ttl(self, text: str) -> str:
        pairs = re.findall(r" (line|state)=['\"]?(-?[0-9]{1,9})?", text.lower())
        values = {key: int(value or 0) for key, value in pairs}
        line, state = values.get("line", 1), bool(values.get("state", 0))
        if not 1 <= line <= 256:
            return "InvalidChannel"
        if self.acquiring:
            self.edges.append((line, state))
        return f"TTLHandled: Line={line} State={state:d}"
