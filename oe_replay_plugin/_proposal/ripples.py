"""Which channels have the best ripples."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from oe_replay_plugin._fitting.lfp.offline_ripples import SMOOTHING_SD_S, excursions

from .sampling import Sample

MOST_CHANNELS = 4
_TIMES_MEDIAN = 3.0  # Gaussian noise hardly ever stays above this for the least duration
_LEAST_MS, _LONGEST_S = 15.0, 0.5
_FEWEST_RIPPLES = 2
_LEAST_SHARE_OF_BEST = 0.4
_ALIKE = 0.9


@dataclass(frozen=True)
class Ripples:
    """One channel's ripples.

    Attributes:
        sizes: (ripples,) each peak, in multiples of the band's median amplitude.
        median_uv: that amplitude.
    """

    row: int
    sizes: NDArray[np.float64]
    median_uv: float

    @property
    def merit(self) -> float:
        """Grows with their number and with how far they stand out."""
        return float(np.log(self.sizes).sum()) * (len(self.sizes) >= _FEWEST_RIPPLES)


def best_channels(
    sample: Sample, rows: list[int], electrodes: list[list[int]], band_hz: tuple[float, float]
) -> list[Ripples]:
    """The best first, and never two wires of one electrode that show the same; maybe none."""
    sections = signal.butter(3, band_hz, "bandpass", fs=sample.rate_hz, output="sos")

    def band(row: int) -> NDArray[np.float64]:
        return signal.sosfiltfilt(sections, sample.lfp[row])

    def alike(row: int, other: int) -> bool:
        together = any(row in wires and other in wires for wires in electrodes)
        return together and np.corrcoef(band(row).ravel(), band(other).ravel())[0, 1] > _ALIKE

    ranked = sorted((_find(sample, row, band(row)) for row in rows), key=lambda one: -one.merit)
    chosen: list[Ripples] = []
    for one in ranked:
        if len(chosen) == MOST_CHANNELS or one.merit <= _LEAST_SHARE_OF_BEST * ranked[0].merit:
            break
        if not any(alike(one.row, other.row) for other in chosen):
            chosen.append(one)
    return chosen


def _find(sample: Sample, row: int, band: NDArray[np.float64]) -> Ripples:
    """A burst that raises the spike band as much, as chewing does, is no ripple."""
    amplitude = ndimage.gaussian_filter1d(
        abs(signal.hilbert(band)), SMOOTHING_SD_S * sample.rate_hz
    )
    median_uv = max(float(np.median(amplitude)), 1e-6)
    fast = np.sqrt(sample.spike_power[row])
    fast /= max(float(np.median(fast)), 1e-6)
    sizes = []
    for piece, broad in zip(amplitude / median_uv, fast, strict=True):
        for start_s, end_s, _ in excursions(
            piece - 1, sample.rate_hz, _TIMES_MEDIAN - 1, _LEAST_MS
        ):
            steps = slice(round(start_s * sample.rate_hz), round(end_s * sample.rate_hz) + 1)
            core = piece[steps] >= _TIMES_MEDIAN
            narrow = np.median(broad[steps][core]) < 0.6 * np.median(piece[steps][core])
            if narrow and end_s - start_s < _LONGEST_S:
                sizes.append(piece[steps].max())
    return Ripples(row, np.array(sizes), median_uv)
