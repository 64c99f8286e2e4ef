"""The evidence for a ripple in a radiatum channel: (L9) of docs/model.md."""

from oe_replay_plugin._frontend.lfp.noise_scale import running_rate
from oe_replay_plugin._frontend.wires import ABSURD_UV
from oe_replay_plugin._model.ripple_parts import SharpWave
from oe_replay_plugin._native.bundle import Bundle, Doubles1
from oe_replay_plugin._native.compiling import inner


class SharpWaveFilter(Bundle):
    channel: int  # -1 if there is none
    following: bool  # the last sample was sound
    last_uv: float
    fast_rate: float
    fast_uv: float
    slow_rate: float
    slow_uv: float
    slope: float  # for one step, as are the limits
    midpoint_uv: float
    least: float
    most: float


def make_sharp_wave_filter(model: SharpWave | None, rate_hz: float) -> SharpWaveFilter:
    if model is None:
        return SharpWaveFilter(channel=-1)
    return SharpWaveFilter(
        channel=model.channel,
        fast_rate=running_rate(model.smoothing_s[0], rate_hz),
        slow_rate=running_rate(model.smoothing_s[1], rate_hz),
        slope=model.slope_per_uv_s / rate_hz,
        midpoint_uv=model.midpoint_uv,
        least=model.limits_per_s[0] / rate_hz,
        most=model.limits_per_s[1] / rate_hz,
    )


@inner
def sharp_wave_evidence(wave: SharpWaveFilter, samples: Doubles1, observed: bool) -> float:
    """This step's log likelihood ratio. A channel that is missing or flat says nothing."""
    if not (observed and 0 <= wave.channel < len(samples)):
        wave.following = False
        return 0.0
    value = samples[wave.channel]
    if not abs(value) < ABSURD_UV:
        wave.following = False
        return 0.0
    if not wave.following:
        wave.following, wave.fast_uv, wave.slow_uv = True, value, value
    flat, wave.last_uv = value == wave.last_uv, value
    if flat:
        return 0.0
    wave.fast_uv += (value - wave.fast_uv) * wave.fast_rate
    wave.slow_uv += (value - wave.slow_uv) * wave.slow_rate
    evidence = wave.slope * (wave.fast_uv - wave.slow_uv - wave.midpoint_uv)
    return min(max(evidence, wave.least), wave.most)
