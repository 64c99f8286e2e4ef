"""The default design's LFP model, in closed form from a survey. Equations are in docs/model.md."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, ndimage, signal, stats

from oe_replay_plugin._fitting.running_mean import running_mean
from oe_replay_plugin._model.oscillators import Conditioning, LfpModel, Oscillators
from oe_replay_plugin._model.ripple_constants import RIPPLES, RippleConstants
from oe_replay_plugin._model.ripple_parts import Scaling, SharpWave

from .offline_ripples import analytic_band, bridged
from .oscillator_em import OscillatorFit, expect
from .ripple_survey import HIGHEST_SHARE, Survey, background_density, excess_spectra, hum_harmonics
from .whitening import SPECTRUM_POINTS, filter_channels, whitening_filters

REGIMES = ("background", "ripple")
_IDLE = 1e-4  # the oscillators' drive in the background, as a share of that in a ripple
_SD_PER_MAD = 1.4826


@dataclass(frozen=True)
class Measured:
    """What the model takes from an animal. Covariances are between the whitened channels.

    Attributes:
        sides: (2, taps) the low-pass and the high-pass of (L3).
        noise, between: the covariance of the background, and of the ripples' analytic signal.
        hertz, spectrum: the ripples' mean spectrum above the background, of any scale.
        typical_hz: a typical ripple's power; 0 if there are no clear ripples.
        pieces: (steps, ripples, channels) the whitened ripples.
    """

    rate_hz: float
    conditioning: Conditioning
    sides: NDArray[np.float64]
    noise: NDArray[np.float64]
    between: NDArray[np.complex128]
    hertz: NDArray[np.float64]
    spectrum: NDArray[np.float64]
    typical_hz: float
    pieces: NDArray[np.float64]


def measure(
    found: Survey,
    rate_hz: float,
    band_hz: tuple[float, float],
    constants: RippleConstants = RIPPLES,
) -> Measured:
    whitening = _whitening(found, rate_hz, band_hz, constants)
    white = filter_channels(whitening, found.lfp)
    band = np.column_stack([analytic_band(channel, rate_hz, band_hz) for channel in white.T])
    length = round(constants.window_s * rate_hz)

    usual = _covariance(band[found.known][:: length // 4]).real
    sizes, directions = np.linalg.eigh(usual)
    # No mixture of channels is trusted to be quiet, since one channel's spikes would fill it.
    noise = directions * sizes.clip(1) @ directions.T
    if len(found.peaks):
        between = _covariance(found.pieces(band, length).reshape(-1, band.shape[1]))
        hertz, excess = excess_spectra(found, rate_hz, band_hz, constants)
        spectrum = (excess / excess.sum(0)).sum(1)
    else:
        hertz = np.linspace(*band_hz, dtype=np.float64)
        between, spectrum = noise.astype(complex), np.ones_like(hertz)
        found = replace(found, peaks=np.flatnonzero(found.known)[:1])
    return Measured(
        rate_hz,
        _conditioning(whitening, white, found.known, rate_hz, band_hz, constants),
        _side_band_filters(white, found.known, rate_hz, band_hz, constants),
        noise,
        between,
        hertz,
        spectrum,
        found.typical_power * (band_hz[1] - band_hz[0]),
        found.pieces(white, length),
    )


def ripple_model(animal: Measured, count: int, constants: RippleConstants = RIPPLES) -> LfpModel:
    """With so many oscillators."""
    between = (1 - constants.shrinkage) * animal.between + constants.shrinkage * animal.noise
    powers, directions = linalg.eigh(between, animal.noise)
    powers, directions = powers[::-1].clip(_IDLE), (animal.noise @ directions)[:, ::-1]
    floor = constants.floor_without_ripples
    if animal.typical_hz:
        size = animal.typical_hz * powers[0] / constants.typical_hz
        floor = max(size**constants.floor_exponent, constants.least_floor)  # (L4)
    ripple = _ripple_regime(animal, powers / powers[0], directions, count, constants)
    return LfpModel(
        channels=tuple(range(len(powers))),
        regimes=(replace(ripple, variance=_IDLE * ripple.variance), ripple),
        conditioning=animal.conditioning,
        weight=constants.weight,
        scaling=Scaling(
            float(floor),
            animal.sides,
            constants.brief_s,
            constants.bout_s,
            (constants.below_weight, constants.above_weight, constants.bout_weight),
            float(2 * constants.ceiling_hz / animal.rate_hz / powers[0]),
            constants.ceiling_s,
        ),
    )


def fit_ripple_model(
    animal: Measured, counts: tuple[int, ...]
) -> tuple[LfpModel, dict[int, OscillatorFit]]:
    """The model with the least AIC among these numbers of oscillators, and each one's fit.

    The likelihood is that of the ripples, each brought to the ripple regime's size.
    """
    variance = 2 * RIPPLES.ripple_hz / animal.rate_hz
    sizes = np.mean(animal.pieces**2, (0, 2)).clip(1e-30)
    pieces = animal.pieces * np.sqrt((1 + variance) / sizes)[:, None]
    models, fits = {count: ripple_model(animal, count) for count in counts}, {}
    for count, model in models.items():
        fit = expect(model.regimes[1], pieces, animal.rate_hz, variance).log_likelihood
        fits[count] = OscillatorFit(model.regimes[1], (fit,), count * (2 * len(animal.noise) + 1))
    return models[min(fits, key=lambda count: fits[count].aic)], fits


def fit_sharp_wave(
    found: Survey,
    radiatum: NDArray[np.floating],
    channel: int,
    rate_hz: float,
    constants: RippleConstants = RIPPLES,
) -> SharpWave | None:
    """(L9) from the channel's samples; None if it is not deflected in the surveyed ripples."""
    known = np.isfinite(radiatum)
    peaks = found.peaks[known[found.peaks]]
    if not len(peaks):
        return None
    values = bridged(radiatum, known)[:, None]
    fast, slow = (
        running_mean(values - values[0], s, rate_hz)[:, 0] for s in constants.sharp_wave_s
    )
    deflection = ndimage.uniform_filter1d(fast - slow, round(constants.window_s * rate_hz))
    usual = np.median(deflection[known])
    sd = _SD_PER_MAD * stats.median_abs_deviation(deflection[known])
    typical = np.median(deflection[peaks]) - usual
    if not abs(typical) > constants.least_sharp_wave_sd * sd > 0:
        return None
    sought = typical / 2  # as the smallest ripples that are sought have half the typical amplitude
    return SharpWave(
        channel,
        constants.sharp_wave_s,
        float(sought / sd**2 / constants.window_s),
        float(usual + sought / 2),
        constants.sharp_wave_limits_per_s,
    )


def _whitening(
    found: Survey, rate_hz: float, band_hz: tuple[float, float], constants: RippleConstants
) -> NDArray[np.float64]:
    """(L1): prediction-error filters (channels, taps) that give the band a density of 1."""
    length = round(constants.spectrum_s * rate_hz)
    hertz, density = background_density(found, length, rate_hz, "blackmanharris", SPECTRUM_POINTS)
    density *= rate_hz / 2
    inside = (hertz >= band_hz[0] - constants.band_margin_hz / 4) & (hertz <= band_hz[1])
    assumed = density * np.where(inside, 1.0, constants.outside_power)[:, None]
    assumed += constants.least_power * np.median(density[inside], 0)
    return whitening_filters(density, assumed, inside, round(constants.whitening_s * rate_hz))


def _conditioning(
    whitening: NDArray[np.float64],
    white: NDArray[np.float64],
    known: NDArray[np.bool_],
    rate_hz: float,
    band_hz: tuple[float, float],
    constants: RippleConstants,
) -> Conditioning:
    """With the filter whose output's median power the gain of (L2) holds."""
    window = signal.windows.hann(round(2 * rate_hz / (band_hz[1] - band_hz[0])), sym=False)[:256]
    taps = window * np.exp(2j * np.pi * np.mean(band_hz) / rate_hz * np.arange(len(window)))
    taps /= np.linalg.norm(taps)
    power = running_mean(
        abs(signal.lfilter(taps, 1, white, axis=0)) ** 2, constants.level_s, rate_hz
    )
    envelope = np.tile(np.column_stack([taps.real, taps.imag]), (len(whitening), 1, 1))
    median = np.median(power[known], 0)
    return Conditioning(whitening, envelope, median, hum_harmonics(rate_hz), constants.gain_s)


def _side_band_filters(
    white: NDArray[np.float64],
    known: NDArray[np.bool_],
    rate_hz: float,
    band_hz: tuple[float, float],
    constants: RippleConstants,
) -> NDArray[np.float64]:
    """(2, taps) filters whose outputs have a usual power of 1; zero if the rate leaves no room."""
    impulse = signal.unit_impulse(round(2 * constants.whitening_s * rate_hz))
    sides = np.zeros((2, len(impulse)))
    for taps, (order, edge_hz, kind) in zip(
        sides,
        (
            (3, float(np.mean(constants.below_band)) * band_hz[0], "lowpass"),
            (5, constants.above_band[0] * band_hz[1], "highpass"),
        ),
        strict=True,
    ):
        if edge_hz < HIGHEST_SHARE * rate_hz:
            sections = signal.butter(order, edge_hz, kind, fs=rate_hz, output="sos")
            taps[:] = signal.sosfilt(sections, impulse)
            power = np.mean(signal.lfilter(taps, 1, white, axis=0) ** 2, 1)
            usual = np.median(running_mean(power, constants.window_s, rate_hz)[known])
            # Where the rig's filters have left nothing, a ripple's skirt must not pass for noise.
            taps /= np.sqrt(max(float(usual), 2 * constants.least_power))
    return sides


def _ripple_regime(
    animal: Measured,
    powers: NDArray[np.float64],
    directions: NDArray[np.complex128],
    count: int,
    constants: RippleConstants,
) -> Oscillators:
    """(L6) and (L7) for ripples with these powers in these directions (channels, directions).

    The oscillators are dealt out to the directions, the strongest first. Those of one direction lie
    at even quantiles of the ripples' spectrum.
    """
    noise, hertz, spectrum, rate_hz = animal.noise, animal.hertz, animal.spectrum, animal.rate_hz
    turn, direction = np.divmod(np.arange(count), len(noise))
    sharing = np.bincount(direction)[direction]
    below = (spectrum.cumsum() - spectrum / 2) / spectrum.sum()
    lower, upper = np.interp([0.25, 0.75], below, hertz)
    # An oscillator's width at half its height is also the distance between its quartiles.
    width_hz = max(upper - lower, constants.least_width_hz) / np.sqrt(sharing)
    damping = np.exp(-np.pi * width_hz / rate_hz)
    variance = 2 * constants.ripple_hz / rate_hz * powers[direction] / sharing
    loadings = np.stack([directions.real, -directions.imag], -1)[:, direction]
    return Oscillators(
        np.interp((turn + 0.5) / sharing, below, hertz),
        damping,
        variance * (1 - damping**2),
        loadings.reshape(len(noise), -1),
        noise,
    )


def _covariance(band: NDArray[np.generic]) -> NDArray[np.complex128]:
    """Of analytic samples (n, channels), each scaled to one size, with a mean variance of 1."""
    unit = band / np.linalg.norm(band, axis=1, keepdims=True).clip(1e-30)
    return np.asarray(unit.T @ unit.conj() * band.shape[1] / len(band), np.complex128)
