"""Hum that is switched off and on, as by a lamp or a pump: part of (L1) of docs/model.md.

The tracker takes half a second to follow hum, and until then the rest passes for a ripple. So hum
that vanishes is remembered, and is looked for at every phase of the mains until it comes back.
"""

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._model.ripple_constants import RIPPLES
from oe_replay_plugin._native.bundle import Bundle, Doubles1, Doubles2, Doubles3, constant, zeros
from oe_replay_plugin._native.compiling import inner
from oe_replay_plugin._native.lanes import DOUBLES, load, spread, store, total

from .noise_scale import running_rate

_TINY = 1e-100


class HumSwitch(Bundle):
    least_power: float  # hum below this is left to the tracker
    remembering: bool
    rates: Doubles1  # (time scales,) as is the next
    shares: Doubles1  # of the power that is left now; another choice must leave less
    left: Doubles2  # (2 + delays, time scales) as it is, without hum, and with that remembered
    turns: Doubles3  # (delays, harmonics, 2) the rotation that each delay gives
    remembered: Doubles3  # (harmonics, 2, 8) as `Conditioner.hum`
    now: Doubles3  # scratch: that, turned to this step's phase


def make_hum_switch(hum_hz: NDArray[np.float64], channels: int, rate_hz: float) -> HumSwitch:
    delays_s = np.arange(0, 1 / min(RIPPLES.mains_hz), RIPPLES.hum_delay_s)
    angles = 2 * np.pi * np.outer(delays_s, hum_hz)
    return HumSwitch(
        least_power=RIPPLES.switched_power * channels,
        rates=constant([running_rate(time_s, rate_hz) for time_s in RIPPLES.switch_s]),
        shares=constant(RIPPLES.switch_shares),
        left=zeros((2 + len(delays_s), len(RIPPLES.switch_s))),
        turns=constant(np.stack([np.cos(angles), np.sin(angles)], -1)),
        remembered=zeros((len(hum_hz), 2, DOUBLES)),
        now=zeros((len(hum_hz), 2, DOUBLES)),
    )


@inner
def _turn(source: Doubles3, turns: Doubles2, target: Doubles3, kept: float) -> None:
    """target = kept * target + the amplitudes `source`, advanced by each harmonic's angle."""
    for harmonic in range(len(source)):
        cos, sin = turns[harmonic, 0], turns[harmonic, 1]
        along, across = load(source, (harmonic, 0, 0)), load(source, (harmonic, 1, 0))
        for part, turned in enumerate((along * cos + across * sin, across * cos - along * sin)):
            store(target, (harmonic, part, 0), load(target, (harmonic, part, 0)) * kept + turned)


@inner
def switch_hum(
    switch: HumSwitch, hum: Doubles3, phases: Doubles2, used: Doubles1, residual: Doubles1
) -> None:
    """Take the (8,) whitened sample less `hum`. Drop the hum, or bring it back, if that fits."""
    left, error, mask = switch.left, load(residual, 0), load(used, 0)
    wave, power = spread(0.0), spread(0.0)
    for harmonic in range(len(hum)):
        for part in range(2):
            amplitude = load(hum, (harmonic, part, 0)) * mask
            wave, power = wave + amplitude * phases[harmonic, part], power + amplitude * amplitude
    humming = total(power) / 2 > switch.least_power
    if switch.remembering:
        _turn(switch.remembered, phases, switch.now, 0.0)
    best, lowest = 0, 1.0
    for choice in range(len(left) if switch.remembering else 2):
        other = error + wave if choice == 1 else error
        for harmonic in range(len(hum) if choice > 1 else 0):
            for part in range(2):
                turn = switch.turns[choice - 2, harmonic, part]
                other -= load(switch.now, (harmonic, part, 0)) * turn
        square = total(other * other * mask) + _TINY
        for scale in range(len(switch.rates)):
            left[choice, scale] += (square - left[choice, scale]) * switch.rates[scale]
            share = left[choice, scale] / (left[0, scale] * switch.shares[scale])
            if share < lowest and (choice > 1 or humming):
                best, lowest = choice, share
    if best == 0:
        return
    if best == 1:
        for harmonic in range(len(hum)):
            for part in range(2):
                store(switch.remembered, (harmonic, part, 0), load(hum, (harmonic, part, 0)))
                store(hum, (harmonic, part, 0), 0.0)
    else:
        _turn(switch.remembered, switch.turns[best - 2], hum, 1.0)
    switch.remembering = best == 1
    store(residual, 0, 0.0)
    for scale in range(len(switch.rates)):
        before, after = left[0, scale], left[best, scale]
        for choice in range(len(left)):
            left[choice, scale] = before if choice else after
