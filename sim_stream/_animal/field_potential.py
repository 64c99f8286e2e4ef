"""The simulated animal's LFP: 1/f background, theta, gamma and sharp-wave ripples."""

import functools

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from .behaviour import Behaviour, Event
from .settings import AnimalSettings, Draw

RATE_HZ = 3000
BACKGROUND_UV = 110.0
SLEEP_DELTA_UV = 150.0
GAMMA_UV = 22.0
THETA_UV = 200.0
SHARED_VARIANCE = 0.6


class FieldPotential:
    """Each tetrode's LFP, a second at a time. Ripples are largest on the first tetrodes."""

    def __init__(self, settings: AnimalSettings, behaviour: Behaviour) -> None:
        self._settings, self._behaviour = settings, behaviour
        rng, shape = settings.rng(Draw.LAYER), (settings.tetrodes, 1)
        self._ripple_gain = np.linspace(1.0, 0.55, settings.tetrodes)[:, None]
        self._ripple_lag = rng.normal(0, 0.6, shape)
        self._sharp_wave_gain = rng.uniform(-2.5, -0.5, shape)
        self._theta_uv = THETA_UV * rng.uniform(0.75, 1.25, shape)
        self._theta_lag = rng.normal(0, 0.25, shape)

        hertz = fft.rfftfreq(2 * RATE_HZ, 1 / RATE_HZ)
        background = 1 / (1 + (hertz / 4) ** 1.85) / (1 + (hertz / 600) ** 4)
        gamma = np.exp(-0.5 * ((hertz - 40) / 8) ** 2) + np.exp(-0.5 * ((hertz - 75) / 14) ** 2) / 2
        delta = np.exp(-0.5 * ((hertz - 2) / 1) ** 2)
        power = np.array([background, gamma, delta]) * (hertz > 0)
        power /= power.sum(axis=1, keepdims=True)
        awake = BACKGROUND_UV**2 * power[0]
        self._awake_spectra, self._sleep_spectra = (
            RATE_HZ * np.sqrt([slow, GAMMA_UV**2 * power[1]])[:, None]
            for slow in (awake, awake + SLEEP_DELTA_UV**2 * power[2])
        )
        self._window = np.sin(np.pi * np.arange(2 * RATE_HZ) / (2 * RATE_HZ))
        self._piece = functools.lru_cache(2)(self._noise)

    def second(self, second: int) -> NDArray[np.float64]:
        """(tetrodes, RATE_HZ + 1) in µV, up to and including the next second's first sample."""
        times = second + np.arange(RATE_HZ + 1) / RATE_HZ
        fading = self._piece(second)[..., RATE_HZ:]
        noise = self._piece(second + 1)[..., : RATE_HZ + 1].copy()
        noise[..., :-1] += fading
        background, gamma = noise

        running = self._behaviour.running(times)
        phase = self._behaviour.theta_phase(times) - self._theta_lag
        wave = np.cos(phase)
        sawtooth = wave + 0.2 * np.sin(2 * phase)
        lfp = background + running * self._theta_uv * sawtooth
        lfp += gamma * (0.8 + running * (0.4 + 0.5 * wave))
        for number, event in self._behaviour.events_between(times[0], times[-1]):
            inside = (times > event.start_s) & (times < event.end_s)
            lfp[:, inside] += self._sharp_wave_ripple(number, event, times[inside])
        return lfp

    def _noise(self, piece: int) -> NDArray[np.float64]:
        """Two seconds of background and of gamma, (2, tetrodes, samples), centred on `piece`.

        The squares of neighbouring pieces' windows add to 1, so their sum has a steady variance.
        """
        enters_s, leaves_s = self._settings.in_box_s
        spectra = self._sleep_spectra if enters_s < piece < leaves_s else self._awake_spectra
        shape = (2, self._settings.tetrodes + 1, spectra.shape[-1], 2)
        draws = self._settings.rng(Draw.BACKGROUND, piece).standard_normal(shape)
        white = draws.view(np.complex128)[..., 0]
        mixed = SHARED_VARIANCE**0.5 * white[:, :1] + (1 - SHARED_VARIANCE) ** 0.5 * white[:, 1:]
        return fft.irfft(mixed * spectra) * self._window

    def _sharp_wave_ripple(
        self, number: int, event: Event, times: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """(tetrodes, times). The envelope is steep at both ends, so the truth bounds what shows."""
        rng, shape = self._settings.rng(Draw.RIPPLE, number), self._ripple_gain.shape
        elapsed = times - event.start_s
        share = elapsed / (event.end_s - event.start_s)
        envelope = np.sin(np.pi * share ** rng.uniform(0.7, 1.1)) ** 0.6
        envelope *= 1 + 0.15 * np.sin(2 * np.pi * (rng.uniform(15, 35) * elapsed + rng.random()))
        fall_hz = rng.uniform(15, 40)
        cycles = elapsed * (event.ripple_hz + fall_hz * (1 - share) / 2) + rng.random()
        cycles = cycles + elapsed * rng.normal(0, 2, shape)
        ripple = envelope * np.sin(
            2 * np.pi * cycles - self._ripple_lag - rng.normal(0, 0.4, shape)
        )
        gain = self._ripple_gain * rng.lognormal(0, 0.15, shape)
        return event.ripple_uv * (
            gain * ripple + self._sharp_wave_gain * np.sin(np.pi * share) ** 2
        )
