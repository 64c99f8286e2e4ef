"""A probe's part of a step: from the filtered sites to marked spikes in the detector's queue."""

import math

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._config import Config
from oe_replay_plugin._frontend.observation import Observation
from oe_replay_plugin._frontend.spikes import SpikeDetector, queue_spike
from oe_replay_plugin._frontend.wiring import Wiring
from oe_replay_plugin._model.marks import BURST, LOCAL
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._native.bundle import Bundle, Doubles2, Ints1, Singles2, constant
from oe_replay_plugin._native.compiling import inner
from oe_replay_plugin._native.lanes import SINGLES

from .drift import LANDMARK_S, Drift, make_drift, set_landmarks, take_spike, update_drift
from .layout import MARK_DIMENSIONS, MARK_PER_LOG, MARK_PER_UM, Layout, places_and_amplitudes
from .peaks import Peaks, any_above, is_peak, make_peaks, measure, remember
from .reference import Reference, make_reference
from .verifying import HIGHEST_LOW_EDGE_HZ, Verifier, follow_lfp, make_verifier, verify

_TICK_S = 0.1
_NO_PROBE = Layout((), (), (), (), (), (), 0)


class Probe(Bundle):
    present: bool
    tick: int  # steps, as is the next: of a tick, and of this one so far
    steps: int
    shanks: Ints1  # (sites,) counted as `Drift` does
    first_section: Ints1  # (shanks + 1,)
    sections_um: Doubles2  # (sections, 2)
    reference: Reference
    peaks: Peaks
    drift: Drift
    verifier: Verifier


def make_probe(
    wiring: Wiring,
    config: Config,
    thresholds_uv: NDArray[np.float64],
    lanes: int,
    model: Model | None,
    learning: bool,
) -> Probe:
    """While `learning` the cells may be new ones, so they need not match the model's."""
    layout, settings = wiring._probe or _NO_PROBE, config.probe
    present, step_s = bool(layout.rows), 1 / wiring.step_rate_hz
    lanes *= present
    shanks, owners = np.unique([section[0] for section in layout.sections], return_inverse=True)
    drift, own_score = make_drift(layout, settings.correct_drift), 0.0
    if present and len(landmarks := _landmarks(model, owners)):
        own_score = set_landmarks(drift, landmarks) * (settings.verify and not learning)
    has_slow_waves = bool(wiring.lfp) and config.lfp.band_hz[0] <= HIGHEST_LOW_EDGE_HZ
    checks_lfp = present and settings.verify and has_slow_waves and config.decoder.use != "spikes"
    limit_uv = float(np.median(thresholds_uv[list(layout.rows)])) if present else 0.0
    both_signs, rate = config.spikes.polarity == "both", wiring.sample_rate
    return Probe(
        present=present,
        tick=round(_TICK_S / step_s),
        shanks=constant(np.searchsorted(shanks, layout.shanks), np.int64),
        first_section=constant(np.searchsorted(owners, np.arange(len(shanks) + 1)), np.int64),
        sections_um=constant(np.reshape([section[1:] for section in layout.sections], (-1, 2))),
        reference=make_reference(layout.offsets, lanes, limit_uv, settings.common_reference),
        peaks=make_peaks(layout, settings.radius_um, rate, wiring.decimation, lanes, both_signs),
        drift=drift,
        verifier=make_verifier(step_s, checks_lfp, own_score, drift.gathered / LANDMARK_S),
    )


def _landmarks(model: Model | None, shanks: NDArray[np.int64]) -> NDArray[np.float64]:
    """(components, 4) as `set_landmarks` takes them; `shanks` has each section's."""
    parts: list[NDArray[np.float64]] = [np.zeros((0, 4))]
    for intensity in model.spikes.electrodes if model and model.spikes else ():
        if len(intensity.dimensions) == MARK_DIMENSIONS and intensity.electrode < len(shanks):
            marks = np.linalg.solve(intensity.whitening, intensity.centres.T).T
            counts = LANDMARK_S * intensity.rates[:, LOCAL:BURST].mean(1)
            shank = np.full(len(marks), shanks[intensity.electrode])
            parts.append(np.column_stack([shank, places_and_amplitudes(marks)[:, 1:], counts]))
    return np.vstack(parts)


@inner
def _mark_spike(probe: Probe, detector: SpikeDetector, shank: int, sample: int) -> None:
    """Queue the spike that was just measured, if without the drift it lies in a section."""
    peaks, drift, sections_um = probe.peaks, probe.drift, probe.sections_um
    take_spike(drift, shank, peaks.y_um, peaks.amplitude_uv, 1.0, drift.gathering_s > 0)
    y_um = peaks.y_um - drift.shifts_um[shank]
    for section in range(probe.first_section[shank], probe.first_section[shank + 1]):
        if sections_um[section, 0] <= y_um < sections_um[section, 1]:
            drift.spikes[shank] += 1.0
            row = queue_spike(detector, section, sample)
            if row >= 0:
                detector.marks[row, 0] = MARK_PER_UM * peaks.x_um
                detector.marks[row, 1] = MARK_PER_UM * y_um
                detector.marks[row, 2] = MARK_PER_LOG * math.log(peaks.amplitude_uv)


@inner
def step_probe(
    probe: Probe,
    detector: SpikeDetector,
    block: Singles2,
    start: int,
    afresh: bool,
    observation: Observation,
) -> None:
    """Go through a filtered block whose first sample is `start`; `afresh` if a gap came before."""
    peaks = probe.peaks
    first = remember(peaks, block, afresh)
    for time in range(first, first + len(block)):
        for vector in range(0, peaks.watched, SINGLES):
            if any_above(peaks, detector, time, vector):
                for lane in range(vector, min(vector + SINGLES, peaks.watched)):
                    if is_peak(peaks, detector, time, lane):
                        measure(peaks, detector, time, lane)
                        sample = start + time - first - peaks.exclusion
                        _mark_spike(probe, detector, probe.shanks[lane], sample)
    if probe.verifier.checks_lfp:
        follow_lfp(probe.verifier, observation)
    probe.steps += 1
    if probe.steps == probe.tick:
        probe.steps = 0
        update_drift(probe.drift, _TICK_S)
        verify(probe.verifier, probe.drift, _TICK_S)
