"""The simulated animal's spikes: place cells, interneurons and distant cells too small to sort."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .behaviour import Behaviour
from .drift import Drift
from .settings import AnimalSettings, Draw
from .turnover import Turnover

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


class _Cells(NamedTuple):
    """What is drawn for each cell. The place cells come first, and only they have a field."""

    tetrodes: NDArray[np.int64]
    kinds: NDArray[np.int64]
    centres_cm: NDArray[np.float64]
    field_sd_cm: NDArray[np.float64]
    peak_hz: NDArray[np.float64]
    base_hz: NDArray[np.float64]
    ripple_gain: NDArray[np.float64]
    theta_depth: NDArray[np.float64]
    theta_phase: NDArray[np.float64]
    width_ms: NDArray[np.float64]
    amplitudes_uv: NDArray[np.float64]


class Neurons:
    """The cells near each tetrode. Attributes are (cells,); the place cells come first.

    The place cells that turnover brings follow those that are there from the start.

    Attributes:
        centres_cm: (place cells, 2) x and y of each field, before any remapping.
    """

    def __init__(self, settings: AnimalSettings, behaviour: Behaviour) -> None:
        self._settings, self._behaviour = settings, behaviour
        rng, tetrodes, maze = settings.rng(Draw.CELLS), np.arange(settings.tetrodes), settings.maze
        track_cm = maze.edge_bounds_cm[-1]
        hosts = rng.permutation(np.repeat(tetrodes, round(track_cm / TRACK_CM_PER_CELL)))
        fields = len(hosts)
        spread = (np.arange(fields) + rng.random(fields)) / fields
        first = _draw_cells(rng, [hosts, tetrodes[1::2], tetrodes], maze.on_axis(track_cm * spread))

        self._turnover = Turnover(settings, fields)
        rng, hosts = settings.rng(Draw.NEW_CELLS), hosts[self._turnover.replaced]
        new = _draw_cells(rng, [hosts], maze.on_axis(rng.uniform(0, track_cm, len(hosts))))
        self._cells = cells = _Cells._make(
            np.insert(old, fields, added, axis=0) for old, added in zip(first, new, strict=True)
        )
        self.tetrodes, self.kinds, self.centres_cm = cells.tetrodes, cells.kinds, cells.centres_cm
        self._amplitudes_uv = cells.amplitudes_uv
        self._jitter = np.array([0.06, 0.06, 0.3])[self.kinds]
        self._drift = Drift(settings, len(self.kinds))

        # After remapping, each place cell fires as this other one did.
        self._remapped = np.arange(len(self.kinds))
        self._remapped[:fields] = _derangement(settings.rng(Draw.FAULT), fields)
        self._remapped[fields : len(self.centres_cm)] = fields + np.roll(np.arange(len(hosts)), 1)

    def second(self, second: int) -> Spikes:
        """The spikes that begin in one second. Bursts and waveforms may reach into the next."""
        rng = self._settings.rng(Draw.SPIKES, second)
        rates_hz = self._rates_hz(second + (np.arange(1000) + 0.5) / 1000)
        present, presence = self._present(second)
        chances = rates_hz / (1000 / presence[:, None])
        rows, bins = np.nonzero(rng.random(rates_hz.shape) < chances)
        cells = present[rows]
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
        trough_s = second + (milliseconds[kept] + TROUGH_MS) / 1000
        if self._settings.drift:
            amplitudes_uv *= self._drift.gains(cells, trough_s)
        return Spikes(trough_s, cells, amplitudes_uv)

    def add_waveforms(self, wires: NDArray[np.float32], first_sample: int, spikes: Spikes) -> None:
        """Add what falls within `wires` (tetrodes, 4, samples), which starts at `first_sample`."""
        per_ms = self._settings.sample_rate / 1000
        length, count = round(WAVEFORM_MS * per_ms), wires.shape[-1]
        troughs = spikes.trough_s * self._settings.sample_rate - first_sample
        starts = np.ceil(troughs - TROUGH_MS * per_ms).astype(int)
        within = (starts > -length) & (starts < count)
        starts, cells = starts[within], spikes.cells[within]
        lags_ms = (starts[:, None] + np.arange(length) - troughs[within, None]) / per_ms
        shapes = _waveform(lags_ms / self._cells.width_ms[cells, None])
        waves = (spikes.amplitudes_uv[within, :, None] * shapes[:, None]).astype(np.float32)
        for start, tetrode, wave in zip(starts.tolist(), self.tetrodes[cells], waves, strict=True):
            wires[tetrode, :, max(start, 0) : start + length] += wave[
                :, max(-start, 0) : count - start
            ]

    def _present(self, second: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The cells that fire in this second, and the share of its full rate that each has."""
        presence = np.ones(len(self.kinds))
        if self._settings.turnover:
            presence[: len(self.centres_cm)] = self._turnover.presence(second)
        present = np.flatnonzero(presence)
        return present, presence[present]

    def _rates_hz(self, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """(present cells, times) the full rates, at times within one second."""
        behaviour, cells, second = self._behaviour, self._cells, int(times[0])
        rows, _ = self._present(second)
        if "remapped" in self._settings.faults_in(second):
            rows = self._remapped[rows]
        fields = rows[self.kinds[rows] == PLACE_CELL]
        running = behaviour.running(times)
        rates = np.repeat(cells.base_hz[rows, None], len(times), axis=1)
        gain = REST_GAIN + (1 - REST_GAIN) * running
        rates[: len(fields)] += gain * self._field_rates_hz(fields, behaviour.position(times))
        if running.any():
            locking = np.cos(behaviour.theta_phase(times) - cells.theta_phase[rows, None])
            rates *= 1 + running * cells.theta_depth[rows, None] * locking
        for _, event in behaviour.events_between(times[0], times[-1]):
            inside = (times >= event.start_s) & (times < event.end_s)
            path = np.interp(
                times[inside], (event.start_s, event.end_s), (event.start_cm, event.end_cm)
            )
            places_cm = self._settings.maze.on_axis(path)
            gain = REPLAY_GAIN * (event.ripple_uv / 100) ** 0.4
            rates[:, inside] = cells.base_hz[rows, None] * cells.ripple_gain[rows, None]
            rates[: len(fields), inside] += gain * self._field_rates_hz(fields, places_cm)
        return rates

    def _field_rates_hz(
        self, fields: NDArray[np.int64], places_cm: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """(fields, places)."""
        x, y = (self.centres_cm[fields, axis, None] - places_cm[:, axis] for axis in (0, 1))
        exponent = (x**2 + y**2) / (2 * self._cells.field_sd_cm[fields, None] ** 2)
        return self._cells.peak_hz[fields, None] * np.exp(-exponent.clip(max=30))


def _draw_cells(
    rng: np.random.Generator, hosts: list[NDArray[np.int64]], centres_cm: NDArray[np.float64]
) -> _Cells:
    """`hosts` has the tetrodes of the place cells, then of any interneurons and distant cells."""
    kinds = np.repeat(np.arange(len(hosts)), [len(h) for h in hosts])

    def by_kind(*ranges: tuple[float, float]) -> NDArray[np.float64]:
        return rng.uniform(*np.array(ranges)[kinds].T)

    def amplitudes_uv() -> NDArray[np.float64]:
        profile = rng.uniform(0.25, 1, (len(kinds), 4))
        largest_uv = by_kind((210, 520), (170, 260), (70, 100))
        return profile * (largest_uv / profile.max(axis=1))[:, None]

    return _Cells(
        tetrodes=np.concatenate(hosts),
        kinds=kinds,
        centres_cm=centres_cm,
        field_sd_cm=rng.uniform(6, 11, len(centres_cm)),
        peak_hz=rng.uniform(10, 26, len(centres_cm)),
        base_hz=by_kind((OFF_FIELD_HZ / 2, OFF_FIELD_HZ * 1.5), (10, 22), (15, 30)),
        ripple_gain=by_kind((5, 12), (2, 4), (2, 4)),
        theta_depth=by_kind((0.5, 0.9), (0.4, 0.7), (0.2, 0.4)),
        theta_phase=np.pi + rng.normal(0, 0.6, len(kinds)),
        width_ms=by_kind((0.11, 0.15), (0.07, 0.09), (0.1, 0.14)),
        amplitudes_uv=amplitudes_uv(),
    )


def _derangement(rng: np.random.Generator, count: int) -> NDArray[np.int64]:
    """A random order of two or more things that leaves none in its place."""
    while True:
        order = rng.permutation(count)
        if np.all(order != np.arange(count)):
            return order


def _waveform(lag: NDArray[np.float64]) -> NDArray[np.float64]:
    """A small first peak, a trough near -1 and a slow after-wave; `lag` is in trough widths."""
    parts = ((0.12, -2.2, 0.8), (-1.08, 0.0, 1.0), (0.28, 4.2, 2.6))
    return np.sum([size * np.exp(-0.5 * ((lag - at) / sd) ** 2) for size, at, sd in parts], axis=0)
