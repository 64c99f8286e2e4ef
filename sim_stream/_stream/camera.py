"""Position by OSC, as Bonsai sends it to the Tracking Plugin."""

import contextlib
import math
import socket
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from pythonosc.osc_message_builder import OscMessageBuilder

from oe_replay_plugin._config import Config, channel_index
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._recordings import Recording
from oe_replay_plugin._recordings.positions import load_position
from sim_stream._animal.animal import FRAME_RATE_HZ, Animal

IMAGE_SIZE_CM = (250.0, 250.0)  # if the config gives none; every simulated track fits
_LOST_S = 0.2  # a file's frame stands for at most this long

# From a frame's time, and the samples (channels,) at that time, to x or x and y in cm.
Locate = Callable[[float, NDArray[np.float32]], NDArray[np.float64]]


class Camera:
    """Sends 60 frames a second: x and y as shares of the image, and then the image's size."""

    def __init__(self, source: Recording, config: Config) -> None:
        position = config.position
        self.size_cm = position.image_size_cm or IMAGE_SIZE_CM
        self.locate = _locator(source, config)
        self.frames = 0
        self._rate, self._address = source.sample_rate, position.osc_address
        host = "127.0.0.1" if position.osc_host in ("", "0.0.0.0") else position.osc_host
        try:
            self.target = (socket.gethostbyname(host), position.osc_port)
        except (OSError, UnicodeError):
            raise ReplayError(f"position.osc_host '{host}' is unknown. Give an address.") from None
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def film(self, data: NDArray[np.float32], first_sample: int) -> None:
        """Send the frames that fall in this buffer (channels, samples)."""
        if self.locate is None:
            return
        period = self._rate / FRAME_RATE_HZ
        start, stop = (
            math.ceil(at / period) for at in (first_sample, first_sample + data.shape[1])
        )
        for frame in range(start, stop):
            column = min(int(frame * period) - first_sample, data.shape[1] - 1)
            place_cm = np.append(self.locate(frame / FRAME_RATE_HZ, data[:, column]), 0.0)[:2]
            message = OscMessageBuilder(self._address)
            for value in (*(place_cm / self.size_cm), *self.size_cm):
                message.add_arg(float(value), "f")
            with contextlib.suppress(ConnectionError):  # Windows tells if nobody listens
                self._socket.sendto(message.build().dgram, self.target)
            self.frames += 1

    def close(self) -> None:
        self._socket.close()


def _locator(source: Recording, config: Config) -> Locate | None:
    position = config.position
    if isinstance(source, Animal):
        return lambda time_s, _: source.position([time_s])[0]
    if config.position_file.path is not None:
        times_s, places_cm = load_position(config.position_file, source)

        def from_file(time_s: float, _: NDArray[np.float32]) -> NDArray[np.float64]:
            frame = np.searchsorted(times_s, time_s, "right") - 1
            seen = frame >= 0 and time_s - times_s[frame] < _LOST_S
            return places_cm[frame] if seen else np.full(2, np.nan)

        return from_file
    rows = [channel_index(c, source.channel_names, "position.channels") for c in position.channels]
    if not rows:
        return None
    return lambda _, volts: (volts[rows].astype(float) - position.zero_volts) * position.cm_per_volt
