"""The LFP as a sum of noisy oscillators, with one set of parameters for each regime."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from .checks import ADDED, require, require_shape
from .ripple_parts import Scaling, SharpWave


@dataclass(frozen=True)
class Oscillators:
    """One regime: z[k] = A z[k-1] + v and y[k] = loadings z[k] + w.

    Attributes:
        frequency_hz, damping: (oscillators,) A rotates and shrinks each pair of z by these.
        variance: (oscillators,) of each component of v.
        loadings: (channels, 2 * oscillators).
        noise: (channels, channels) the covariance of w.
    """

    frequency_hz: NDArray[np.float64]
    damping: NDArray[np.float64]
    variance: NDArray[np.float64]
    loadings: NDArray[np.float64]
    noise: NDArray[np.float64]

    def __post_init__(self) -> None:
        for name in ("frequency_hz", "damping", "variance"):
            require_shape(getattr(self, name), name, len(self.frequency_hz))
        require_shape(self.loadings, "loadings", None, 2 * len(self.frequency_hz))
        require_shape(self.noise, "noise", len(self.loadings), len(self.loadings))
        require(((self.damping >= 0) & (self.damping < 1)).all(), "damping must lie in [0, 1)")
        require((self.variance > 0).all(), "variance must be positive")
        require(np.linalg.eigvalsh(self.noise).min() > 0, "noise must be positive definite")

    def poles(self, rate_hz: float) -> NDArray[np.complex128]:
        """(oscillators,) what a step multiplies each pair by, as a complex number."""
        return self.damping * np.exp(2j * np.pi * self.frequency_hz / rate_hz)

    def transition(self, rate_hz: float) -> NDArray[np.float64]:
        """A."""
        return block_diag(*([[p.real, -p.imag], [p.imag, p.real]] for p in self.poles(rate_hz)))

    @property
    def stationary_variance(self) -> NDArray[np.float64]:
        """(oscillators,) of each component of z in the long run."""
        return self.variance / (1 - self.damping**2)

    def spectrum(self, frequency_hz: NDArray[np.float64], rate_hz: float) -> NDArray[np.float64]:
        """(frequencies, channels) the one-sided power spectral density of y."""
        delay = np.exp(-2j * np.pi * frequency_hz / rate_hz)[:, None]
        poles = self.poles(rate_hz)
        gain = (abs(1 - poles * delay) ** -2 + abs(1 - poles.conj() * delay) ** -2) / 2
        weight = self.loadings[:, ::2] ** 2 + self.loadings[:, 1::2] ** 2
        return 2 / rate_hz * ((gain * self.variance) @ weight.T + np.diag(self.noise))


@dataclass(frozen=True)
class Conditioning:
    """What is done to the LFP before the oscillators explain it. The defaults do nothing.

    Attributes:
        whitening: (channels, taps) a filter that flattens the background's spectrum.
        hum_hz: mains harmonics that are tracked and taken out.
        envelope: (channels, taps, 2) from the whitened LFP to the ripple band, in phase and in
            quadrature.
        band_power: (channels,) the median of its power, which a gain holds constant.
        adaptation_s: the time in which the gain can change by a factor of e; 0 holds it at 1.
        ceiling, flank, flank_per_band: only for models of versions 1 and 2.
    """

    whitening: NDArray[np.float64]
    envelope: NDArray[np.float64]
    band_power: NDArray[np.float64]
    hum_hz: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))
    adaptation_s: float = 0.0
    ceiling: float = field(default=0.0, metadata=ADDED)
    flank: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0), metadata=ADDED)
    flank_per_band: float = field(default=0.0, metadata=ADDED)

    def __post_init__(self) -> None:
        require_shape(self.whitening, "whitening", None, None)
        require_shape(self.band_power, "band_power", len(self.whitening))
        require_shape(self.envelope, "envelope", len(self.whitening), None, 2)
        require(self.envelope.shape[1] <= 256, "envelope must have at most 256 taps")
        require_shape(self.hum_hz, "hum_hz", None)
        require(1 <= self.whitening.shape[1] <= 256, "whitening must have 1 to 256 taps")
        require(len(self.hum_hz) <= 32, "there must be at most 32 mains harmonics")
        require(self.ceiling >= 0, "the ceiling must not be negative")
        require_shape(self.flank, "flank", None)
        require(len(self.flank) <= self.envelope.shape[1], "flank must not outlast the envelope")
        require(self.flank_per_band >= 0, "flank_per_band must not be negative")

    @classmethod
    def none(cls, channels: int) -> "Conditioning":
        return cls(np.ones((channels, 1)), np.zeros((channels, 0, 2)), np.ones(channels))


@dataclass(frozen=True)
class LfpModel:
    """The LFP's likelihood in each regime.

    Attributes:
        channels: which of the input's LFP channels are used; flat ones are not.
        weight: the power to which the oscillators' likelihood is raised.
        band_level, band_slope, band_limits: only for models of versions 1 and 2.
        scaling: the default design's noise scale.
        sharp_wave: the radiatum channel, which is not among `channels`.
    """

    channels: tuple[int, ...]
    regimes: tuple[Oscillators, ...]
    conditioning: Conditioning
    weight: float = 1.0
    band_level: float = 1.0
    band_slope: float = 0.0
    band_limits: tuple[tuple[float, float], ...] = ()
    scaling: Scaling | None = field(default=None, metadata=ADDED)
    sharp_wave: SharpWave | None = field(default=None, metadata=ADDED)

    def __post_init__(self) -> None:
        count = len(self.channels)
        require(1 <= count <= 8 and min(self.channels) >= 0, "there must be 1 to 8 LFP channels")
        require(len(self.conditioning.whitening) == count, "whitening must cover every channel")
        require(1 <= self.oscillator_count <= 16, "there must be 1 to 16 oscillators")
        require(self.band_level > 0, "band_level must be positive")
        if self.band_limits:
            require_shape(np.array(self.band_limits), "band_limits", len(self.regimes), 2)
        for regime in self.regimes:
            require_shape(regime.loadings, "loadings", count, 2 * self.oscillator_count)

    @property
    def oscillator_count(self) -> int:
        return len(self.regimes[0].damping)

    def spectrum(
        self, regime: int, frequency_hz: NDArray[np.float64], rate_hz: float
    ) -> NDArray[np.float64]:
        """(frequencies, channels) a regime's density of the LFP before conditioning, in µV²/Hz."""
        taps = self.conditioning.whitening
        delays = np.exp(-2j * np.pi * np.outer(frequency_hz, np.arange(taps.shape[1])) / rate_hz)
        density = self.regimes[regime].spectrum(frequency_hz, rate_hz) / abs(delays @ taps.T) ** 2
        return density * self.scaling.floor if self.scaling else density
