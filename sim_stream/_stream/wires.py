"""What else is plugged into the simulated source's digital inputs."""

import numpy as np

from oe_replay_plugin._recordings import TtlEdges

SYNC_PERIOD_S, _SYNC_PULSE_S = 1.0, 0.01
LATENCY_S = 0.001  # from a trigger to the stimulator's output


def sync_pulses(line: int, sample_count: int, sample_rate: float) -> TtlEdges:
    """A camera's or a sync box's pulses on one line."""
    rises = np.arange(SYNC_PERIOD_S / 2, sample_count / sample_rate, SYNC_PERIOD_S) * sample_rate
    falls = rises + _SYNC_PULSE_S * sample_rate
    return TtlEdges.merged([(np.rint(rises), line, True), (np.rint(falls), line, False)])


class Loopback:
    """A wire from the stimulator's output, which follows its trigger, to an input line."""

    def __init__(self, line: int, sample_rate: float) -> None:
        self._line, self._latency = line, round(LATENCY_S * sample_rate)
        self._coming: list[tuple[int, int, bool]] = []

    def follow(self, sample: int, rising: bool) -> None:
        self._coming.append((sample + self._latency, self._line, rising))

    def take(self, stop: int) -> list[tuple[int, int, bool]]:
        """The (sample, line, rising) that are due before this sample."""
        due = sorted((edge for edge in self._coming if edge[0] < stop), key=lambda edge: edge[0])
        self._coming = [edge for edge in self._coming if edge[0] >= stop]
        return due
