"""Position from Bonsai, as OSC in the Tracking Plugin's format, into the journal."""

import math
import socket
from collections.abc import Iterator
from typing import Any

import numpy as np
from pythonosc.osc_bundle import OscBundle
from pythonosc.osc_message import OscMessage, ParseError

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._log.journal import Input
from oe_replay_plugin._native.ring import Ring, fill

OSC_COUNTS = ("frames", "lost", "malformed", "other_address")
_BUNDLE_HEAD_BYTES = 16
_DEEPEST_BUNDLE = 8


class OscReceiver:
    """Listens as the config's [position] table says.

    Attributes:
        counts: good frames, frames with NaN, bad packets, and messages to another address.
        overflow: good frames for which the ring had no room.
    """

    def __init__(self, settings: dict[str, Any], ring: Ring) -> None:
        self.counts, self.overflow = dict.fromkeys(OSC_COUNTS, 0), 0
        self._ring, self._address = ring, settings["osc_address"].casefold()
        self._size_cm = settings["image_size_cm"]
        host, port = settings["osc_host"], settings["osc_port"]
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        try:
            self.socket.bind((host, port))
        except (OSError, TypeError) as error:
            self.socket.close()
            raise ReplayError(
                f"OSC position cannot be received on {host}, port {port} ({error}). Remove the "
                "Tracking Plugin or the other node that uses it, or change position.osc_port "
                "or position.osc_host."
            ) from None

    def listen(self) -> None:
        """Take packets for ever. It has a thread of its own, so that no disk delays a frame."""
        while True:
            self.take(self.socket.recv(65536))

    def take(self, packet: bytes) -> None:
        try:
            messages = list(_messages(packet))
        except (ParseError, ValueError, OverflowError):
            messages = []
            self.counts["malformed"] += 1
        for message in messages:
            self.counts[self._take_message(message)] += 1

    def _take_message(self, message: OscMessage) -> str:
        if message.address.casefold() != self._address:
            return "other_address"
        if [type(value) for value in message.params] != [float] * 4:
            return "malformed"
        place = message.params[:2]  # as shares of the image; a width and a height follow
        if not all(map(math.isfinite, place)):
            return "lost"
        x_cm, y_cm = (share * size for share, size in zip(place, self._size_cm, strict=True))
        self.overflow += 1 - fill(self._ring, np.array([[0, Input.POSITION, x_cm, y_cm]]))
        return "frames"


def _messages(packet: bytes, depth: int = 0) -> Iterator[OscMessage]:
    """A bundle is taken apart here, because python-osc never returns from a negative size."""
    if not OscBundle.dgram_is_bundle(packet):
        if not OscMessage.dgram_is_message(packet) or len(packet) % 4:
            raise ValueError("not OSC")
        yield OscMessage(packet)
        return
    place = _BUNDLE_HEAD_BYTES
    while place != len(packet):
        start = place + 4
        place = start + int.from_bytes(packet[place:start], "big")
        if place > len(packet) or depth == _DEEPEST_BUNDLE:
            raise ValueError("a damaged bundle")
        yield from _messages(packet[start:place], depth + 1)
