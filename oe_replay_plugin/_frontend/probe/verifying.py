"""Whether the stream is the model's probe, with both bands. The GUI tells the node neither.

The spikes are checked until they have once matched the landmarks, since a probe is not changed in
mid-run; after that the model's own checks of its fit take over. The LFP is checked throughout.
"""

import math

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._frontend.observation import Observation
from oe_replay_plugin._native.bundle import Bundle
from oe_replay_plugin._native.compiling import inner

from .drift import Drift

HIGHEST_LOW_EDGE_HZ = 10.0  # an LFP that the config filters above this has no slow waves to check
_LEAST_LFP_UV, _FAST_HZ = 25.0, 35.0  # an AP band is both smaller and faster than these
_LFP_MEMORY_S, _LEAST_LFP_S = 2.0, 0.15
_MATCH_SHARE = 0.5  # of the landmarks' own score
_LEAST_OWN_SCORE = 0.1  # below this they show no cells to match
_FEWEST_SPIKES, _MOST_SPIKES, _MATCH_S = 100.0, 200.0, 0.5
_PATIENCE_S = 5.0


class Verifier(Bundle):
    holding: bool  # the rules may not act
    unmatched: bool  # the spikes have yet to match
    wrong_probe: bool  # for so long that the user is told
    checks_lfp: bool
    no_lfp: bool
    least_score: float
    least_spikes: float
    waited_s: float
    step_s: float
    lfp_s: float  # these three fade: the time, and the integrals of the size and of its change
    size: float
    change: float
    last_uv: float


def make_verifier(
    step_s: float, checks_lfp: bool, own_score: float, spike_rate_hz: float
) -> Verifier:
    """`own_score` and `spike_rate_hz` are the landmarks'; a score of 0 checks no spikes."""
    unmatched = own_score >= _LEAST_OWN_SCORE
    return Verifier(
        holding=unmatched or checks_lfp,
        unmatched=unmatched,
        checks_lfp=checks_lfp,
        least_score=_MATCH_SHARE * own_score,
        least_spikes=min(max(_MATCH_S * spike_rate_hz, _FEWEST_SPIKES), _MOST_SPIKES),
        step_s=step_s,
    )


def lacks_slow_waves(lfp: NDArray[np.floating], rate_hz: float) -> bool:
    """Whether (..., steps) of filtered LFP look like a probe's AP band, as judged live."""
    size, change = np.nanmean(abs(lfp)), np.nanmean(abs(np.diff(lfp)))
    return bool(_is_ap_band(float(size), float(change * rate_hz)))


@inner
def _is_ap_band(size_uv: float, change_uv_s: float) -> bool:
    return size_uv < _LEAST_LFP_UV and change_uv_s > 2 * math.pi * _FAST_HZ * size_uv


@inner
def follow_lfp(verifier: Verifier, observation: Observation) -> None:
    """Take a step of the mean of the LFP channels that have numbers."""
    summed = count = 0.0
    for value in observation.lfp:
        if value == value:
            summed, count = summed + value, count + 1
    if count:
        value, step_s = summed / count, verifier.step_s
        kept = 1 - step_s / _LFP_MEMORY_S
        verifier.lfp_s = verifier.lfp_s * kept + step_s
        verifier.size = verifier.size * kept + abs(value) * step_s + 1e-30
        verifier.change = verifier.change * kept + abs(value - verifier.last_uv) + 1e-30
        verifier.last_uv = value


@inner
def verify(verifier: Verifier, drift: Drift, elapsed_s: float) -> None:
    if verifier.unmatched:
        score = spikes = 0.0
        for shank in range(len(drift.spikes)):
            score += drift.scores[shank, drift.best[shank]]
            spikes += drift.spikes[shank]
        verifier.unmatched = spikes < verifier.least_spikes or score < verifier.least_score * spikes
        verifier.waited_s += elapsed_s
    verifier.wrong_probe = verifier.unmatched and verifier.waited_s > _PATIENCE_S
    seen_s = verifier.lfp_s
    unknown = verifier.checks_lfp and 0 < seen_s < _LEAST_LFP_S
    verifier.no_lfp = seen_s >= _LEAST_LFP_S and _is_ap_band(
        verifier.size / seen_s, verifier.change / seen_s
    )
    verifier.holding = verifier.unmatched or unknown or verifier.no_lfp
