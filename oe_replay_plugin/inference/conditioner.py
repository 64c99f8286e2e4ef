"""Whitening, hum removal, gains, and the power in and above the ripple band. Channels are lanes."""

import math

import numpy as np

from ..model.oscillators import LfpModel
from ..native.bundle import Bundle, Doubles1, Doubles2, Doubles3, Ints1, constant, zeros
from ..native.compiling import inner
from ..native.lanes import DOUBLES, below, larger, load, spread, store, total

POWER_SMOOTHING_S = 0.02
HUM_TRACKING_S = 0.5
FLANK_SMOOTHING_S = 0.004
_LOUDNESS_SMOOTHING_S = 0.007
_LONG_EVENT_S = 0.5  # what lasts longer is hum or a change of level, and is adapted to
_WEAK_HUM = 0.5  # squared amplitude, where the whitened background's variance is about 1
_MOST_SLIP = 0.004
_LEAST_GAIN, _MOST_GAIN = 0.05, 4.0
_TINY = 1e-100  # keeps silence from decaying into denormal numbers


class Conditioner(Bundle):
    seen: int  # samples since the last gap
    adapted: int
    gain_rate: float
    hum_rate: float
    power_rate: float
    busy_rate: float
    busy: float  # the recent mean of P(replay)
    ceiling: float  # summed over the channels, as is the next
    loudness: float
    loudness_rate: float
    band_level: float
    band_slope: float
    band_evidence: float  # the last step's log likelihood ratio for a ripple, from band power
    flank_per_band: float
    flank_rate: float
    flank_power: float
    flank_allowed: float
    broadband: float  # from 0 to 1: how far the flank's power is above what a ripple brings
    channels: Ints1
    flank: Doubles1  # (taps,)
    taps: Doubles2  # (taps, 8)
    history: Doubles2  # (taps, 8) a ring
    turns: Doubles2  # (harmonics, 2) one step's rotation
    phases: Doubles2  # (harmonics, 2)
    slips: Doubles1  # (harmonics,) radians a step, beyond the nominal frequency
    hum: Doubles3  # (harmonics, 2, 8) amplitudes in and out of phase
    envelope: Doubles3  # (taps, 2, 8)
    whitened: Doubles2  # (taps, 8) a ring
    power: Doubles1  # (8,) as are the next three
    target: Doubles1
    gain: Doubles1
    output: Doubles1


def make_conditioner(model: LfpModel, rate_hz: float) -> Conditioner:
    settings, spare = model.conditioning, DOUBLES - len(model.channels)
    angles = 2 * np.pi * settings.hum_hz / rate_hz
    conditioner = Conditioner(
        gain_rate=1 / (settings.adaptation_s * rate_hz) if settings.adaptation_s else 0.0,
        hum_rate=2 / (HUM_TRACKING_S * rate_hz),
        power_rate=1 / (POWER_SMOOTHING_S * rate_hz),
        busy_rate=1 / (_LONG_EVENT_S * rate_hz),
        ceiling=settings.ceiling * len(model.channels) or math.inf,
        loudness_rate=min(1 / (_LOUDNESS_SMOOTHING_S * rate_hz), 1.0),
        flank_per_band=settings.flank_per_band,
        flank_rate=min(1 / (FLANK_SMOOTHING_S * rate_hz), 1.0),
        flank=constant(
            np.pad(settings.flank, (0, settings.envelope.shape[1] - len(settings.flank)))
        ),
        channels=constant(model.channels, np.int64),
        taps=constant(np.pad(settings.whitening.T, ((0, 0), (0, spare)))),
        history=zeros((settings.whitening.shape[1], DOUBLES)),
        turns=constant(np.stack([np.cos(angles), np.sin(angles)], 1)),
        phases=zeros((len(angles), 2)),
        slips=zeros(len(angles)),
        hum=zeros((len(angles), 2, DOUBLES)),
        envelope=constant(
            np.pad(np.moveaxis(settings.envelope, 0, 2), ((0, 0), (0, 0), (0, spare)))
        ),
        whitened=zeros((settings.envelope.shape[1], DOUBLES)),
        band_level=model.band_level,
        band_slope=model.band_slope,
        power=zeros(DOUBLES),
        target=constant(np.pad(settings.band_power, (0, spare))),
        gain=zeros(DOUBLES),
        output=zeros(DOUBLES),
    )
    conditioner.phases[:, 0] = conditioner.gain[:] = conditioner.flank_allowed = 1.0
    conditioner.power[:] = conditioner.target
    return conditioner


@inner
def condition_lfp(
    conditioner: Conditioner, lfp: Doubles1, observed: bool, p_event: float, p_noise: float
) -> bool:
    """Fill `output`, and say whether it counts: after a gap the whitening filter must refill."""
    phases, turns, hum = conditioner.phases, conditioner.turns, conditioner.hum
    for harmonic in range(len(phases)):
        cos, sin = phases[harmonic, 0], phases[harmonic, 1]
        length = 1.5 - 0.5 * (cos * cos + sin * sin)  # a Newton step back to the unit circle
        slip = conditioner.slips[harmonic]
        cos, sin = cos - sin * slip, sin + cos * slip
        phases[harmonic, 0] = (cos * turns[harmonic, 0] - sin * turns[harmonic, 1]) * length
        phases[harmonic, 1] = (cos * turns[harmonic, 1] + sin * turns[harmonic, 0]) * length
    if not observed:
        conditioner.seen, conditioner.loudness, conditioner.broadband = 0, 0.0, 0.0
        conditioner.whitened[:] = 0.0
        return False
    history, taps = conditioner.history, conditioner.taps
    row = conditioner.seen % len(taps)
    for lane in range(len(conditioner.channels)):
        history[row, lane] = lfp[conditioner.channels[lane]]
    conditioner.seen += 1
    if conditioner.seen < len(taps):
        return False
    white = spread(0.0)
    for lag in range(len(taps)):
        white += load(taps, (lag, 0)) * load(history, (row, 0))
        row = row - 1 if row else len(taps) - 1
    for harmonic in range(len(phases)):
        for part in range(2):
            white -= load(hum, (harmonic, part, 0)) * phases[harmonic, part]
    conditioner.busy += (p_event - conditioner.busy) * conditioner.busy_rate
    correction = white * (conditioner.hum_rate * (1.0 - p_event * (1.0 - conditioner.busy)))
    for harmonic in range(len(phases)):
        cos, sin = phases[harmonic, 0], phases[harmonic, 1]
        along, across = load(hum, (harmonic, 0, 0)), load(hum, (harmonic, 1, 0))
        store(hum, (harmonic, 0, 0), along + correction * cos)
        store(hum, (harmonic, 1, 0), across + correction * sin)
        # Mains is never quite at its frequency. Strong hum pulls its harmonic's towards its own.
        turned = total(correction * (across * cos - along * sin))
        pull = turned / (total(along * along + across * across) + _WEAK_HUM)
        slip = conditioner.slips[harmonic] + 0.25 * conditioner.hum_rate * pull
        most = _MOST_SLIP * turns[harmonic, 1]
        conditioner.slips[harmonic] = min(max(slip, -most), most)
    output = white * load(conditioner.gain, 0)
    square = total(output * output) + _TINY
    conditioner.loudness += (square - conditioner.loudness) * conditioner.loudness_rate
    if conditioner.loudness > conditioner.ceiling:
        output *= math.sqrt(conditioner.ceiling / conditioner.loudness)
    store(conditioner.output, 0, output)
    if len(conditioner.envelope):
        row = conditioner.seen % len(conditioner.envelope)
        store(conditioner.whitened, (row, 0), white)
        _follow_band(conditioner, row, p_noise)
    return True


@inner
def _follow_flank(conditioner: Conditioner, flank: float, band: float) -> None:
    rate, allowed = conditioner.flank_rate, 1.0 + conditioner.flank_per_band * band
    conditioner.flank_power += (flank + _TINY - conditioner.flank_power) * rate
    conditioner.flank_allowed += (allowed - conditioner.flank_allowed) * rate
    conditioner.broadband = max(1.0 - conditioner.flank_allowed / conditioner.flank_power, 0.0)


@inner
def _follow_band(conditioner: Conditioner, row: int, p_noise: float) -> None:
    """The ripple band's power, the evidence that it gives, and the gain that holds its level."""
    envelope, whitened = conditioner.envelope, conditioner.whitened
    in_phase, quadrature, flank = spread(0.0), spread(0.0), spread(0.0)
    for lag in range(len(envelope)):
        in_phase += load(envelope, (lag, 0, 0)) * load(whitened, (row, 0))
        quadrature += load(envelope, (lag, 1, 0)) * load(whitened, (row, 0))
        flank += load(whitened, (row, 0)) * conditioner.flank[lag]
        row = row - 1 if row else len(envelope) - 1
    now, gain = in_phase * in_phase + quadrature * quadrature, load(conditioner.gain, 0)
    band = total(now * gain * gain)
    conditioner.band_evidence = conditioner.band_slope * (band / conditioner.band_level - 1.0)
    _follow_flank(conditioner, total(flank * flank * gain * gain), band)
    power = load(conditioner.power, 0)
    power += (now - power) * conditioner.power_rate
    store(conditioner.power, 0, power)
    # Equal steps up and down track the median, which events hardly move. They begin large, to
    # find today's level, and are small during noise, so that detection is back soon after it.
    conditioner.adapted += 1
    rate = max(conditioner.gain_rate * (1.0 - 0.8 * p_noise), 0.2 / (conditioner.adapted + 300))
    gain *= 1.0 + (below(power * gain * gain, load(conditioner.target, 0)) * 2.0 - 1.0) * rate
    store(conditioner.gain, 0, 0.0 - larger(0.0 - larger(gain, _LEAST_GAIN), -_MOST_GAIN))
