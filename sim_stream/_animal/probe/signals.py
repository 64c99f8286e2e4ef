"""What a probe's sites record, a second at a time."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal

from sim_stream._animal.behaviour import Behaviour
from sim_stream._animal.field_potential import RATE_HZ
from sim_stream._animal.settings import AnimalSettings, Draw

from .cells import ProbeCells
from .designs import Design
from .laminae import Laminae, depth_weights

LFP_BAND_EVERY = 12  # samples of the AP band
_AP_HIGH_PASS_HZ = 300.0
_COMMON_UV, _COMMON_SAMPLES, _COMMON_HZ = 10.0, 2**18, 5000.0
_OUTSIDE_SHARE = 0.05  # of the LFP, in the saline above the brain
_NOISY_GAIN, _LFP_BAND_NOISE_UV = 12.0, 4.0


class ProbeSignals:
    def __init__(self, settings: AnimalSettings, behaviour: Behaviour, design: Design) -> None:
        self.design, self._settings = design, settings
        self.cells = ProbeCells(settings, behaviour, design)
        self.spikes = functools.lru_cache(2)(self.cells.placed)
        self._field = functools.lru_cache(1)(Laminae(settings, behaviour).second)
        offsets, self._turns = np.unique(design.offsets, return_inverse=True)
        self._common = _common_noise(settings, offsets)

    def render(
        self, sites: NDArray[np.float32], second: int, noise: Callable[[], NDArray[np.float32]]
    ) -> None:
        """Fill (sites, samples) with the wideband signal, or with the AP band if there are two."""
        rate, design = sites.shape[1], self.design
        self._lfp(second, sites, design.two_bands)
        start = self._settings.rng(Draw.COMMON, second + 1).integers(_COMMON_SAMPLES - rate)
        for site, turn in zip(sites, self._turns, strict=True):
            site += noise()
            site += self._common[turn, start : start + rate]
        for source in range(max(second - 1, 0), second + 1):
            self.cells.add_spikes(sites, second * rate, self.spikes(source))
        sites[design.flat], sites[design.noisy] = 0.0, _NOISY_GAIN * noise()

    def lfp_band(self, second: int) -> NDArray[np.float32]:
        """(sites, samples) a second of the slower stream of a probe with two bands."""
        shape = len(self._turns), int(self._settings.sample_rate) // LFP_BAND_EVERY
        band = np.empty(shape, np.float32)
        self._lfp(second, band, False)
        rng = self._settings.rng(Draw.LFP_BAND, second)
        band += _LFP_BAND_NOISE_UV * rng.standard_normal(shape, np.float32)
        band[self.design.flat] = 0.0
        return band

    def render_lfp_band(self, sites: NDArray[np.float32], second: int) -> None:
        """Fill (sites, samples) with the LFP band at the AP band's rate, without its noise."""
        self._lfp(second, sites, False)
        sites[self.design.flat] = 0.0

    def _lfp(self, second: int, out: NDArray[np.float32], high_passed: bool) -> None:
        lfp = self._field(second) * (2 if "gain" in self._settings.faults_in(second) else 1)
        if high_passed:
            above, below = signal.butter(1, _AP_HIGH_PASS_HZ, "highpass", fs=RATE_HZ)
            lfp = signal.lfilter(above, below, lfp - lfp[:, :1])
        fine, coarse = np.arange(out.shape[1]) / out.shape[1], np.linspace(0, 1, lfp.shape[1])
        nodes = np.array([np.interp(fine, coarse, one) for one in lfp], np.float32)
        weights = depth_weights(self.design.height_um - self._settings.um_per_s * second)
        weights[self.design.y_um > self.design.surface_um] *= _OUTSIDE_SHARE
        np.matmul(weights, nodes, out=out)


def _common_noise(settings: AnimalSettings, offsets: NDArray[np.floating]) -> NDArray[np.float32]:
    """(offsets, samples) the reference's noise, as it is read at each moment within a sample."""
    white = settings.rng(Draw.COMMON).standard_normal(_COMMON_SAMPLES)
    cycles = fft.rfftfreq(_COMMON_SAMPLES)
    spectrum = fft.rfft(white) / (1 + (cycles * settings.sample_rate / _COMMON_HZ) ** 4)
    shifted = [fft.irfft(spectrum * np.exp(2j * np.pi * cycles * one)) for one in offsets]
    return np.array(shifted, np.float32) * np.float32(_COMMON_UV / shifted[0].std())
