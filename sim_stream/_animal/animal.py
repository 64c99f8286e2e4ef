"""A wideband recording of a simulated rat, rendered on demand. It is not the decoder's model."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import signal

from oe_replay_plugin._recordings.base import HEADSTAGE_BIT_VOLTS, Recording, numbered_names

from .behaviour import Behaviour
from .config import CM_PER_VOLT, POSITION_CHANNELS, SPARE_CHANNELS, config_text
from .faults import spoil_wires
from .field_potential import FieldPotential
from .neurons import Neurons
from .probe.config import probe_tables
from .probe.designs import DESIGNS
from .probe.signals import ProbeSignals
from .settings import AnimalSettings, Draw

__all__ = ["Animal", "AnimalSettings"]

HEADSTAGE_UV_PER_BIT = HEADSTAGE_BIT_VOLTS
ADC_VOLTS_PER_BIT = 0.00015259
FRAME_RATE_HZ = 60
TRACKING_JITTER_CM = 0.1
NOISE_UV = 8.0  # once for each wire, and once more in common for its tetrode
AMPLIFIER_CUTOFF_HZ = 7000.0
_NOISE_BANK_SAMPLES = 2**21


class Animal(Recording):
    """Tetrode wires, then x and y in volts, then two spare channels, in whole int16 steps.

    A probe's sites take the place of the wires. The LFP band of a Neuropixels 1.0 comes last, as
    when its two streams have been joined.

    Each second is a function of the settings and its own number, so any stretch can be read in any
    order, and only the latest second is kept.

    Attributes:
        events: the truth, a table with the columns of `behaviour.Event`.
    """

    def __init__(self, settings: AnimalSettings | None = None) -> None:
        self.settings = settings = settings or AnimalSettings()
        design = DESIGNS[settings.probe] if settings.probe else None
        wires = design.channel_names if design else numbered_names(4 * settings.tetrodes)
        lfp_band, self._wires = design.lfp_names if design else (), len(wires)
        self.path = Path("simulated animal")
        self.sample_rate = float(settings.sample_rate)
        self.sample_count = round(settings.seconds * settings.sample_rate)
        self.channel_names = (*wires, *POSITION_CHANNELS, *SPARE_CHANNELS, *lfp_band)
        self.units = ("uV",) * len(wires) + ("V", "V") + ("uV",) * (2 + len(lfp_band))
        self.bit_volts = np.where(
            np.array(self.units) == "V", ADC_VOLTS_PER_BIT, HEADSTAGE_UV_PER_BIT
        )

        self.behaviour = Behaviour(settings)
        self.events = self.behaviour.events
        self._probe = ProbeSignals(settings, self.behaviour, design) if design else None
        self.neurons = self._probe.cells if self._probe else Neurons(settings, self.behaviour)
        self._spikes = functools.lru_cache(2)(self.neurons.second)
        self._field = FieldPotential(settings, self.behaviour)
        self._noise_bank = _noise_bank(settings)
        self._second = np.empty((self.channel_count, int(self.sample_rate)), np.float32)
        self._rendered: int | None = None

    def position(self, times: ArrayLike) -> NDArray[np.float64]:
        """(n, 2) the true x and y in cm at (n,) times in seconds."""
        return self.behaviour.position(times)

    def speed(self, times: ArrayLike) -> NDArray[np.float64]:
        """(n,) the true running speed in cm/s."""
        return self.behaviour.speed(times)

    def config_text(self) -> str:
        """The commented replay.toml for this recording."""
        if not self._probe:
            return config_text(self.settings)
        design = self._probe.design
        first_lfp = 1 + (self.channel_count - self._wires) * design.two_bands
        return config_text(self.settings, probe_tables(design, first_lfp))

    def read(self, start: int, stop: int) -> NDArray[np.float32]:
        (start, stop), rate = self._clip(start, stop), int(self.sample_rate)
        samples = np.empty((self.channel_count, stop - start), np.float32)
        at = start
        while at < stop:
            second, offset = divmod(at, rate)
            if second != self._rendered:
                self._render(second)
            piece = self._second[:, offset : offset + stop - at]
            samples[:, at - start : at - start + piece.shape[1]] = piece
            at += piece.shape[1]
        return samples

    def _render(self, second: int) -> None:
        self._rendered = None
        data, rate = self._second, int(self.sample_rate)
        rng = self.settings.rng(Draw.NOISE, second)

        def noise() -> NDArray[np.float32]:
            start = rng.integers(_NOISE_BANK_SAMPLES - rate)
            return self._noise_bank[start : start + rate]

        wires, position, spare, lfp_band = np.split(data, self._wires + np.array([0, 2, 4]))
        if self._probe:
            self._probe.render(wires, second, noise)
            if len(lfp_band):
                self._probe.render_lfp_band(lfp_band, second)
        else:
            self._render_tetrodes(wires.reshape(-1, 4, rate), second, noise)
        if faults := self.settings.faults_in(second):
            spoil_wires(wires, second, faults, self.settings.rng(Draw.FAULT, second))

        frames = self.position(second + np.arange(FRAME_RATE_HZ) / FRAME_RATE_HZ)
        frames += rng.normal(0, TRACKING_JITTER_CM, frames.shape)
        held = np.diff(np.ceil(np.arange(FRAME_RATE_HZ + 1) * rate / FRAME_RATE_HZ)).astype(int)
        position[:] = np.repeat(frames.T / CM_PER_VOLT, held, axis=1)
        spare[:] = noise() / 4, noise() / 4

        for channel, step in zip(data, self.bit_volts.astype(np.float32), strict=True):
            channel /= step
            np.rint(channel, out=channel)
            channel *= step
        self._rendered = second

    def _render_tetrodes(
        self, wires: NDArray[np.float32], second: int, noise: Callable[[], NDArray[np.float32]]
    ) -> None:
        rate = wires.shape[-1]
        lfp = self._field.second(second) * (2 if "gain" in self.settings.faults_in(second) else 1)
        fine, coarse = np.arange(rate) / rate, np.linspace(0, 1, lfp.shape[1])
        for tetrode, slow in zip(wires, lfp, strict=True):
            common = np.interp(fine, coarse, slow).astype(np.float32) + noise()
            for wire in tetrode:
                np.add(common, noise(), out=wire)
        for source in range(max(second - 1, 0), second + 1):
            self.neurons.add_waveforms(wires, second * rate, self._spikes(source))


def _noise_bank(settings: AnimalSettings) -> NDArray[np.float32]:
    """Amplifier noise to take random stretches from, which is far quicker than drawing it anew."""
    white = settings.rng(Draw.NOISE_BANK).standard_normal(_NOISE_BANK_SAMPLES, np.float32)
    sections = signal.butter(2, AMPLIFIER_CUTOFF_HZ, fs=settings.sample_rate, output="sos")
    noise = signal.sosfilt(sections.astype(np.float32), white)
    return noise * np.float32(NOISE_UV / noise.std())
