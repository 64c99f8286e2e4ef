"""The simulated animal's spikes: place cells, interneurons and distant cells too small to sort."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .behaviour import Behaviour
from .faults import kinds_in
from .settings import AnimalSettings, Draw

TRACK_CM_PER_CELL = 28.0  # on each tetrode
OFF_FIELD_HZ = 0.15
REST_GAIN = 0.2
REPLAY_GAIN = 4.5
BURST_PROBABILITY = 0.25
REFRACTORY_MS = 3
WAVEFORM_MS = 3.0
TROUGH_MS = 0.6

PLACE_CELL, INTERNEURON, DISTANT = range(3)


class Spikes(NamedTuple):
    """Spikes in no order: (spikes,) each, and the (spikes, 4) depth of their troughs."""

    trough_s: NDArray[np.float64]
    cells: NDArray[np.int64]
    amplitudes_uv: NDArray[np.float64]


class Neurons:
    """The cells near each tetrode. Attributes are (cells,); the place cells come first.

    Attributes:
        centres_cm: (place cells, 2) x and y of each field.
    """

    def __init__(self, settings: AnimalSettings, behaviour: Behaviour) -> None:
        self._settings, self._behaviour = settings, behaviour
        rng, tetrodes = settings.rng(Draw.CELLS), np.arange(settings.tetrodes)
        track_cm = settings.maze.edge_bounds_cm[-1]
        hosts = [
            rng.permutation(np.repeat(tetrodes, round(track_cm / TRACK_CM_PER_CELL))),
            tetrodes[1::2],
            tetrodes,
        ]
        self.tetrodes = np.concatenate(hosts)
        self.kinds = np.repeat([PLACE_CELL, INTERNEURON, DISTANT], [len(h) for h in hosts])
        fields, cells = len(hosts[0]), len(self.kinds)

        def by_kind(*ranges: tuple[float, float]) -> NDArray[np.float64]:
            return rng.uniform(*np.array(ranges)[self.kinds].T)

        spread = (np.arange(fields) + rng.random(fields)) / fields
        self.centres_cm = settings.maze.on_axis(track_cm * spread)
        self._field_sd_cm = rng.uniform(6, 11, fields)
        self._peak_hz = rng.uniform(10, 26, fields)
        self._base_hz = by_kind((OFF_FIELD_HZ / 2, OFF_FIELD_HZ * 1.5), (10, 22), (15, 30))
        self._ripple_gain = by_kind((5, 12), (2, 4), (2, 4))
        self._theta_depth = by_kind((0.5, 0.9), (0.4, 0.7), (0.2, 0.4))
        self._theta_phase = np.pi + rng.normal(0, 0.6, cells)
        self._width_ms = by_kind((0.11, 0.15), (0.07, 0.09), (0.1, 0.14))
        self._jitter = np.array([0.06, 0.06, 0.3])[self.kinds]
        profile = rng.uniform(0.25, 1, (cells, 4))
        largest_uv = by_kind((210, 520), (170, 260), (70, 100))
        self._amplitudes_uv = profile * (largest_uv / profile.max(axis=1))[:, None]

    def second(self, second: int) -> Spikes:
        """The spikes that begin in one second. Bursts and waveforms may reach into the next."""
        rng = self._settings.rng(Draw.SPIKES, second)
        rates_hz = self._rates_hz(second + (np.arange(1000) + 0.5) / 1000)
        if "remapped" in kinds_in(self._settings.faults, second):
            order = self._settings.rng(Draw.FAULT).permutation(len(self.centres_cm))
            rates_hz[: len(order)] = rates_hz[order]
        cells, bins = np.nonzero(rng.random(rates_hz.shape) < rates_hz / 1000)
        milliseconds = bins + rng.random(len(bins))

        extra = (rng.geometric(1 - BURST_PROBABILITY, len(cells)) - 1).clip(max=3)
        counts = 1 + extra * (self.kinds[cells] == PLACE_CELL)
        rank = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        interval_ms = np.repeat(rng.uniform(3.5, 7, len(cells)), counts)
        cells, milliseconds = cells.repeat(counts), milliseconds.repeat(counts) + rank * interval_ms

        order = np.lexsort((milliseconds, cells))
        too_soon = np.diff(milliseconds[order], prepend=-np.inf) < REFRACTORY_MS
        kept = order[~too_soon | (np.diff(cells[order], prepend=-1) > 0)]
        cells, size = cells[kept], 0.88 ** rank[kept, None]
        jitter = rng.standard_normal((len(kept), 1)) + 0.5 * rng.standard_normal((len(kept), 4))
        amplitudes_uv = (
            self._amplitudes_uv[cells] * size * np.exp(self._jitter[cells, None] * jitter)
        )
        return Spikes(second + (milliseconds[kept] + TROUGH_MS) / 1000, cells, amplitudes_uv)

    def add_waveforms(self, wires: NDArray[np.float32], first_sample: int, spikes: Spikes) -> None:
        """Add what falls within `wires` (tetrodes, 4, samples), which starts at `first_sample`."""
        per_ms = self._settings.sample_rate / 1000
        length, count = round(WAVEFORM_MS * per_ms), wires.shape[-1]
        troughs = spikes.trough_s * self._settings.sample_rate - first_sample
        starts = np.ceil(troughs - TROUGH_MS * per_ms).astype(int)
        within = (starts > -length) & (starts < count)
        starts, cells = starts[within], spikes.cells[within]
        lags_ms = (starts[:, None] + np.arange(length) - troughs[within, None]) / per_ms
        shapes = _waveform(lags_ms / self._width_ms[cells, None])
        waves = (spikes.amplitudes_uv[within, :, None] * shapes[:, None]).astype(np.float32)
        for start, tetrode, wave in zip(starts.tolist(), self.tetrodes[cells], waves, strict=True):
            wires[tetrode, :, max(start, 0) : start + length] += wave[
                :, max(-start, 0) : count - start
            ]

    def _rates_hz(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """(cells, times)."""
        behaviour, fields = self._behaviour, slice(len(self.centres_cm))
        running = behaviour.running(times)
        rates = np.repeat(self._base_hz[:, None], len(times), axis=1)
        gain = REST_GAIN + (1 - REST_GAIN) * running
        rates[fields] += gain * self._field_rates_hz(behaviour.position(times))
        if running.any():
            locking = np.cos(behaviour.theta_phase(times) - self._theta_phase[:, None])
            rates *= 1 + running * self._theta_depth[:, None] * locking
        for _, event in behaviour.events_between(times[0], times[-1]):
            inside = (times >= event.start_s) & (times < event.end_s)
            path = np.interp(
                times[inside], (event.start_s, event.end_s), (event.start_cm, event.end_cm)
            )
            gain = REPLAY_GAIN * (event.ripple_uv / 100) ** 0.4
            rates[:, inside] = (self._base_hz * self._ripple_gain)[:, None]
            rates[fields, inside] += gain * self._field_rates_hz(self._settings.maze.on_axis(path))
        return rates

    def _field_rates_hz(self, places_cm: NDArray[np.float64]) -> NDArray[np.float64]:
        """(place cells, places)."""
        x, y = (self.centres_cm[:, axis, None] - places_cm[:, axis] for axis in (0, 1))
        exponent = (x**2 + y**2) / (2 * self._field_sd_cm[:, None] ** 2)
        return self._peak_hz[:, None] * np.exp(-exponent.clip(max=30))


def _waveform(lag: NDArray[np.float64]) -> NDArray[np.float64]:
    """A small first peak, a trough near -1 and a slow after-wave; `lag` is in trough widths."""
    parts = ((0.12, -2.2, 0.8), (-1.08, 0.0, 1.0), (0.28, 4.2, 2.6))
    return np.sum([size * np.exp(-0.5 * ((lag - at) / sd) ** 2) for size, at, sd in parts], axis=0)
