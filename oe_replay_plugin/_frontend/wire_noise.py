"""Finds broadband noise on each wire, before it can pass for spikes or for a ripple.

Spikes raise the spike band's mean size too, above all in a ripple, but they hardly raise its mean
curvature (the size of its second difference), which is mostly the amplifier's own noise. So a wire
is noisy when its size can do harm and its curvature has stayed well above what is usual for it.
Noise that stays steady becomes the usual, and the wire's spike threshold is raised clear of it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._native.bundle import (
    Bundle,
    Doubles2,
    Ints1,
    Singles1,
    Singles2,
    Singles3,
    constant,
    zeros,
)
from oe_replay_plugin._native.compiling import inner
from oe_replay_plugin._native.lanes import (
    DOUBLES,
    SINGLES,
    below,
    larger,
    load,
    padded,
    spread,
    store,
    total,
)

from .filters import lane_coefficients, run_two_sections, spike_filter
from .observation import GOOD, NOISY, OUT, Observation
from .wires import Wires
from .wiring import Wiring

_LEAST_STEP_SAMPLES, _LEAST_SAMPLE_RATE = 6, 10_000
_MEAN_SIZE_SD = 0.8  # of Gaussian noise
# Noise does harm once a spike threshold is within so many SD, or on the LFP once its SD is this.
_CLEAR_SD, _LFP_SD_UV = 5.5, 25.0
# Times the usual curvature. One LFP channel can stop all events, so its limit is higher.
_RAISED, _NOISY_WIRE, _NOISY_LFP, _SUDDEN = 1.4, 1.6, 2.2, 2.5
_MOST = 3.0  # that one step counts for, so that a spike adds little
_RISING_WIRES, _RISING_SHARE = 2.5, 0.1  # newly raised; both must be passed
_SMOOTHING_S, _LEARNING_S, _BASELINE_S, _DRIFT_S = 0.01, 0.5, 2.0, 300.0
_PERIOD_S, _STEADY_PERIODS, _STEADY = 0.25, 6, 1.25  # the last is times the usual curvature
_FLAT_UV, _NO_DENORMALS = 0.02, 1e-5


class WireNoise(Bundle):
    """The arrays of one dimension have the spike channels' lanes, then a vector for the LFP."""

    enabled: bool
    wires: int
    raised: float  # the slow mean of how many spike wires are above `_RAISED`
    smoothing: float  # these four are rates for a step
    baseline_rate: float
    learnt: float
    drift: float
    harmful_uv: Singles1  # the mean size in the spike band above which noise matters
    floor: Singles1  # the recent mean size, over `harmful_uv`
    curvature: Singles1  # the recent curvature, over `usual_uv`
    usual_uv: Singles1  # the curvature's median
    rates: Singles1  # at which that is followed; they fall from the wire's first step to `drift`
    period: int  # steps, as is the next: of a period, and of this one so far
    steps: int
    sizes: Singles1  # summed over this period, as is the next
    curvatures: Singles1
    least: Singles1  # this period's lowest `curvature`
    lasting: Singles1  # periods for which the curvature has been steadily unusual
    quiet_uv: Singles1  # `usual_uv` before the noise came; 0 without noise
    thresholds_uv: Singles1  # without noise
    lfp: Singles2  # (samples in a step, 16) the LFP channels in the spike band
    lfp_table: Singles3
    lfp_state: Singles3


def make_wire_noise(wiring: Wiring, thresholds_uv: NDArray[np.float64], wanted: bool) -> WireNoise:
    """`thresholds_uv` is (channels,). A stream that is not wideband is not checked."""
    rate, step_s, rows = wiring.sample_rate, 1 / wiring.step_rate_hz, wiring.spike_rows
    wideband = wiring.decimation >= _LEAST_STEP_SAMPLES and rate >= _LEAST_SAMPLE_RATE
    lanes = padded(len(rows), SINGLES) + SINGLES
    harmful_sd_uv = np.full(lanes, _LFP_SD_UV)
    harmful_sd_uv[: len(rows)] = thresholds_uv[rows] / _CLEAR_SD
    filters = [spike_filter((600.0, min(6000.0, 0.4 * rate)), rate)] * DOUBLES if wideband else []
    noise = WireNoise(
        enabled=wanted and wideband,
        wires=len(rows),
        smoothing=step_s / _SMOOTHING_S,
        baseline_rate=step_s / _BASELINE_S,
        learnt=0.5 * step_s / _LEARNING_S,
        drift=step_s / _DRIFT_S,
        harmful_uv=constant(_MEAN_SIZE_SD * harmful_sd_uv, np.float32),
        **{name: zeros(lanes, np.float32) for name in ("floor", "curvature", "usual_uv", "rates")},
        **{name: zeros(lanes, np.float32) for name in ("sizes", "curvatures", "least", "lasting")},
        period=round(_PERIOD_S / step_s),
        quiet_uv=zeros(lanes, np.float32),
        thresholds_uv=constant(thresholds_uv[rows], np.float32),
        lfp=zeros((wiring.decimation, SINGLES), np.float32),
        lfp_table=constant(lane_coefficients(filters, 2, SINGLES), np.float32),
        lfp_state=zeros((2, 2, SINGLES), np.float32),
    )
    noise.rates[:] = 0.2
    return noise


@inner
def _follow(
    noise: WireNoise, block: Singles2, lane: int, place: int, limit: float
) -> tuple[Any, Any]:
    """Take a vector's columns of a filtered block, whose state is at `place`.

    Returns vectors with 1 where a wire is noisy, and where it may be becoming so.
    """
    before, size, curve = load(block, (1, lane)), spread(np.float32(0)), spread(np.float32(0))
    slope = before - load(block, (0, lane))
    for sample in range(2, len(block)):
        value = load(block, (sample, lane))
        change = value - before - slope
        size += larger(value, 0.0 - value)
        curve += larger(change, 0.0 - change)
        before, slope = value, value - before
    size, curve = (
        size / (load(noise.harmful_uv, place) * (len(block) - 2)),
        curve / (len(block) - 2),
    )
    usual, rate, alive = (
        load(noise.usual_uv, place),
        load(noise.rates, place),
        below(_FLAT_UV, curve),
    )
    usual += below(usual, _FLAT_UV) * alive * curve
    rise = curve / larger(usual, _FLAT_UV)

    floor, curvature = load(noise.floor, place), load(noise.curvature, place)
    floor += (2.0 - larger(2.0 - size, 0.0) - floor + _NO_DENORMALS) * noise.smoothing
    curvature += (_MOST - larger(_MOST - rise, 0.0) - curvature + _NO_DENORMALS) * noise.smoothing
    store(noise.floor, place, floor)
    store(noise.curvature, place, curvature)
    store(noise.sizes, place, load(noise.sizes, place) + size)
    store(noise.curvatures, place, load(noise.curvatures, place) + curve)
    store(noise.least, place, 0.0 - larger(0.0 - curvature, 0.0 - load(noise.least, place)))
    learnt = below(rate, noise.learnt)
    harmful = below(1.0, floor) * learnt
    noisy, sudden = (
        harmful * below(limit, curvature),
        below(1.0, size) * below(_SUDDEN, rise) * learnt,
    )

    # Equal steps up and down track the median. Noise is left to `adapt`.
    rate_now = rate * alive * (1.0 - noisy)
    store(noise.usual_uv, place, usual + usual * (below(usual, curve) * 2.0 - 1.0) * rate_now)
    store(noise.rates, place, larger(rate - 2.0 * rate * rate_now, noise.drift))
    return noisy, larger(sudden, harmful * below(_NOISY_WIRE, curvature))


@inner
def check_lfp_wires(
    noise: WireNoise, block: Doubles2, afresh: bool, observation: Observation
) -> None:
    """Take the step's unfiltered LFP channels, which are the first columns of `block`."""
    if afresh:
        noise.lfp_state[:] = 0.0
    for sample in range(len(block)):
        for lane in range(len(observation.lfp)):
            noise.lfp[sample, lane] = block[sample, lane]
    run_two_sections(noise.lfp, 0, noise.lfp_table, noise.lfp_state, 0)
    noisy, rising = _follow(noise, noise.lfp, 0, len(noise.floor) - SINGLES, _NOISY_LFP)
    observation.noisy, observation.noise_onset = total(noisy) > 0, total(rising) > 0


@inner
def check_spike_wires(
    noise: WireNoise, block: Singles2, muted: Singles1, observation: Observation
) -> None:
    """Take the filtered spike channels. A few noisy wires are `muted`; half make the step noisy."""
    count = raised = 0.0
    for lane in range(0, block.shape[1], SINGLES):
        noisy, _ = _follow(noise, block, lane, lane, _NOISY_WIRE)
        store(muted, lane, noisy)
        count += total(noisy)
        harmful = below(1.0, load(noise.floor, lane))
        raised += total(harmful * below(_RAISED, load(noise.curvature, lane)))
    observation.noisy_wires = raised - noise.raised > max(
        _RISING_WIRES, _RISING_SHARE * noise.wires
    )
    noise.raised += (raised + _NO_DENORMALS - noise.raised) * noise.baseline_rate
    if count > 0 and 2 * count >= noise.wires:
        observation.noisy = True
        muted[:] = 0.0  # nothing is stimulated, so the spikes may as well be kept


@inner
def adapt(noise: WireNoise, wires: Wires, thresholds: Singles1, observation: Observation) -> None:
    """After a checked step: take noise that has come and stayed, or has gone, for the usual."""
    noise.steps += noise.enabled
    if noise.steps < noise.period:
        return
    first_lfp = len(noise.floor) - SINGLES
    for lane in range(first_lfp + len(observation.lfp)):
        curvature_uv, usual_uv = noise.curvatures[lane] / noise.steps, noise.usual_uv[lane]
        gone = noise.quiet_uv[lane] > 0 and _FLAT_UV < _STEADY * curvature_uv < usual_uv
        unusual = gone or noise.least[lane] > _STEADY
        noise.lasting[lane] = noise.lasting[lane] + 1 if unusual else 0
        if noise.lasting[lane] >= _STEADY_PERIODS:
            quiet_uv = noise.quiet_uv[lane] or usual_uv
            noise.quiet_uv[lane] = quiet_uv if curvature_uv > _STEADY * quiet_uv else 0.0
            noise.usual_uv[lane], noise.curvature[lane], noise.lasting[lane] = curvature_uv, 1.0, 0
        noisy = noise.quiet_uv[lane] > 0
        if lane < noise.wires:
            factor = max(noise.sizes[lane] / noise.steps, 1.0) if noisy else 1.0
            thresholds[lane] = noise.thresholds_uv[lane] * factor
            _set_state(observation, observation.wire_states, wires.slots[lane], noisy)
        elif lane >= first_lfp:
            _set_state(observation, observation.lfp_states, lane - first_lfp, noisy)
        noise.sizes[lane], noise.curvatures[lane], noise.least[lane] = 0.0, 0.0, _MOST
    noise.steps = 0


@inner
def _set_state(observation: Observation, states: Ints1, index: int, noisy: bool) -> None:
    if states[index] != OUT and noisy != (states[index] == NOISY):
        states[index], observation.states_changed = NOISY if noisy else GOOD, True
