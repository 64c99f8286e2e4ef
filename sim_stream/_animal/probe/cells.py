"""The cells round a probe: the tetrodes' own, in a layer, and others that ignore the task."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_stream._animal.behaviour import Behaviour
from sim_stream._animal.neurons import (
    DISTANT,
    INTERNEURON,
    TROUGH_MS,
    WAVEFORM_MS,
    Neurons,
    _waveform,
)
from sim_stream._animal.settings import AnimalSettings, Draw

from .designs import Design

LAYER_SD_UM = 28.0
_OTHER_SPACING_UM, _OTHER_HZ = 45.0, (0.5, 5.0)
_BESIDE_UM, _AWAY_UM, _SOMA_UM = 35.0, (15.0, 50.0), 15.0
_FULL_SIZE_UM = 23.0  # at this distance a cell is as large as on its tetrode
_SITES = 32  # the nearest, which alone get a spike


class ProbeSpikes(NamedTuple):
    """(spikes,) each. The place is the soma's, on the probe, with the drift so far."""

    trough_s: NDArray[np.float64]
    cells: NDArray[np.int64]
    x_um: NDArray[np.float64]
    y_um: NDArray[np.float64]
    amplitudes_uv: NDArray[np.float64]


class ProbeCells(Neurons):
    """A spike falls off with the cube of the distance. Distant cells stand for a whole crowd."""

    def __init__(self, settings: AnimalSettings, behaviour: Behaviour, design: Design) -> None:
        as_tetrodes = replace(settings, probe=None, drift_um=None, tetrodes=design.tetrodes)
        super().__init__(as_tetrodes, behaviour)
        self._design, self._um_per_s = design, settings.um_per_s
        rng, layers_um = settings.rng(Draw.SITES), np.array(design.layer_um)
        shanks = self.tetrodes * len(layers_um) // design.tetrodes
        spread_um = LAYER_SD_UM * np.where(self.kinds == INTERNEURON, 2, 1)
        y_um = layers_um[shanks] + rng.normal(0, spread_um) * (self.kinds != DISTANT)

        top_um = min(design.y_um.max(), design.surface_um - 100)
        count = round(len(layers_um) * top_um / _OTHER_SPACING_UM)
        other_shanks, other_um = (
            rng.integers(len(layers_um), size=count),
            rng.uniform(0, top_um, count),
        )
        height_um = other_um - layers_um[other_shanks]
        kept = (height_um > 200) | (height_um < -500) | (rng.random(count) < 0.2)
        count = int(kept.sum())
        self._other_hz = rng.uniform(*_OTHER_HZ, count)
        self.shanks = np.append(shanks, other_shanks[kept])
        self._y_um = np.append(y_um, other_um[kept])
        middles_um = np.bincount(design.shanks, design.x_um) / np.bincount(design.shanks)
        self._x_um = middles_um[self.shanks] + rng.uniform(-1, 1, len(self.shanks)) * _BESIDE_UM
        self._away_um = np.hypot(rng.uniform(*_AWAY_UM, len(self.shanks)), _SOMA_UM)
        self._crowd = np.append(self.kinds == DISTANT, np.zeros(count, bool))
        self._away_um[self._crowd] = _AWAY_UM[1]
        self._sizes_uv = np.append(self._amplitudes_uv.max(1), rng.uniform(150, 450, count))
        self._sizes_uv *= np.where(self._crowd, 1, (_FULL_SIZE_UM / self._away_um) ** 1.5)
        self._widths_ms = np.append(self._cells.width_ms, rng.uniform(0.09, 0.15, count))

    def placed(self, second: int) -> ProbeSpikes:
        """The spikes that begin in one second."""
        rng, own = self._settings.rng(Draw.OTHER_SPIKES, second), self.second(second)
        gains = own.amplitudes_uv.mean(1) / self._amplitudes_uv[own.cells].mean(1)
        others = len(self.kinds) + np.repeat(
            np.arange(len(self._other_hz)), rng.poisson(self._other_hz)
        )
        cells = np.append(own.cells, others)
        trough_s = np.append(own.trough_s, second + TROUGH_MS / 1000 + rng.random(len(others)))
        gains = np.append(gains, rng.lognormal(0, 0.07, len(others)))
        scatter = rng.standard_normal((2, len(cells))) * self._crowd[cells]
        return ProbeSpikes(
            trough_s,
            cells,
            self._x_um[cells] + scatter[0] * _BESIDE_UM / 2,
            self._y_um[cells] + scatter[1] * 1.5 * LAYER_SD_UM + self._um_per_s * trough_s,
            self._sizes_uv[cells] * gains,
        )

    def add_spikes(self, sites: NDArray[np.float32], first_sample: int, all_: ProbeSpikes) -> None:
        """Add what falls within `sites` (sites, samples), which starts at `first_sample`."""
        design, per_ms = self._design, self._settings.sample_rate / 1000
        length, count = round(WAVEFORM_MS * per_ms), sites.shape[1]
        troughs = all_.trough_s * self._settings.sample_rate - first_sample
        starts = np.ceil(troughs - TROUGH_MS * per_ms).astype(int)
        within = (starts > -length) & (starts < count)
        spikes, starts = ProbeSpikes._make(part[within] for part in all_), starts[within]
        lags_ms = (starts[:, None] + np.arange(length) - troughs[within, None]) / per_ms
        shapes = _waveform(lags_ms / self._widths_ms[spikes.cells, None])
        squares = (design.x_um - spikes.x_um[:, None]) ** 2 + (
            design.y_um - spikes.y_um[:, None]
        ) ** 2
        rows = np.argpartition(squares, _SITES, axis=1)[:, :_SITES]
        falls = 1 + np.take_along_axis(squares, rows, 1) / self._away_um[spikes.cells, None] ** 2
        sizes_uv = spikes.amplitudes_uv[:, None] * falls**-1.5
        # A site that is read late sees the waveform a little further on.
        weights = np.stack([sizes_uv, sizes_uv * design.offsets[rows]], 2).astype(np.float32)
        waves = weights @ np.stack([shapes, np.gradient(shapes, axis=1)], 1).astype(np.float32)
        for start, own, wave in zip(starts.tolist(), rows, waves, strict=True):
            sites[own, max(start, 0) : start + length] += wave[:, max(-start, 0) : count - start]
