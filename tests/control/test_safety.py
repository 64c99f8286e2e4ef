"""Artefacts and faults in raw samples, with a fitted model: none may raise the stimulus line."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from oe_replay_plugin._analysis.scoring import score
from oe_replay_plugin._config import override, parse_config
from oe_replay_plugin._fitting import fit
from oe_replay_plugin._log.journal import Kind, Status, records_of
from oe_replay_plugin._pipeline import Pipeline, Result
from oe_replay_plugin._pipeline.engine import announce_ttl
from sim_stream._stream.stimulator import RAIL_UV, Stimulator
from tests.helpers.rule_rig import Script, feed, outcomes, pulses

RATE, START_S, SECONDS, WIRES = 30_000, 80, 40, 32
FAULT = 4500  # samples
SPIKE = np.r_[-np.hanning(12), 0.4 * np.hanning(24)]
ROWS = {"all": slice(WIRES), "tetrode": slice(4), "lfp": slice(1), "wire": slice(9, 10)}


class Rig:
    """The stretch that the model was not fitted on."""

    def __init__(self, fitted, min_duration_ms=None, use="both"):
        self.fitted, self.events = fitted, {"min_duration_ms": min_duration_ms}
        self.decoder = {"use": use}
        self.data = fitted.recording.read(START_S * RATE, (START_S + SECONDS) * RATE)
        self.truth = fitted.truth[fitted.truth[:, 0] > START_S] - START_S
        self.pipeline = self.make()
        starts, ends = self.truth.T
        clear = starts[(ends - starts > 0.07) & (starts > 1.5)]
        self.before_events = self.states_at(clear - 0.9 - FAULT / RATE)
        times = np.arange(1, SECONDS - 1, 1.213)
        apart = (ends < times[:, None] - 0.3) | (starts > times[:, None] + 0.4)
        self.between_events = self.states_at(times[apart.all(axis=1)])
        assert len(self.between_events) >= 20 and len(self.before_events) >= 5

    def make(self, lockout_ms=200, model=None, **safety):
        tables = {"rules": [{"lockout_ms": lockout_ms}], "safety": safety, "events": self.events}
        config = parse_config(self.fitted.config.model_dump() | tables | {"decoder": self.decoder})
        return Pipeline(model or self.fitted.model, config, RATE, len(self.data))

    def states_at(self, times_s):
        self.pipeline.reset()
        states = []
        for sample in (times_s * RATE).astype(int):
            self.pipeline.process(self.data[:, self.pipeline.samples : sample].copy())
            states.append((sample, self.pipeline.snapshot()))
        return states

    def spoilt(self, states, spoil, after_s):
        """The results from each state on, with a fault in the first samples."""
        for sample, state in states:
            self.pipeline.restore(state)
            data = self.data[:, sample : sample + FAULT + int(after_s * RATE)].copy()
            spoil(data[:, :FAULT], np.random.default_rng(sample))
            result = self.pipeline.process(data)
            assert np.isfinite(data[-2:]).all() and np.isfinite(result.posterior).all()
            assert not (result.status & Status.INTERNAL_FAULT).any()
            yield sample / RATE, records_of(result.records, Kind.PULSE)["time_s"]

    def stimulating_onsets(self, spoil):
        results = self.spoilt(self.between_events, spoil, 0.15)
        return [onset_s for onset_s, due_s in results if len(due_s)]

    def check(self, spoil):
        assert self.stimulating_onsets(spoil) == []
        for onset_s, due_s in self.spoilt(self.before_events[:2], spoil, 1.0):
            assert (due_s - onset_s - FAULT / RATE).round(1).tolist() == [0.9]

    def close_loop(self, pipeline, buffer, seconds=8, others_s=(), report=True):
        """When our stimuli left, and the results. Another device stimulates at `others_s`."""
        stimulator, ours_s, parts = Stimulator(RATE, range(WIRES)), [], []
        for start in range(0, seconds * RATE, buffer):
            for sample in (int(time_s * RATE) for time_s in others_s):
                if start <= sample < start + buffer:
                    stimulator.trigger(sample)
                    announce_ttl(pipeline.engine, 5 if report else 6, True)
            data = self.data[:, start : start + buffer].copy()
            stimulator.apply(data)
            parts.append(pipeline.process(data))
            if any(line == 1 and rising for _, line, rising in parts[-1].edges):
                stimulator.trigger(start + buffer)
                ours_s.append((start + buffer) / RATE)
        return np.array(ours_s), Result.join(parts)

    def assert_one_stimulus_an_event(self, ours_s, seconds=8):
        truth = self.truth[self.truth[:, 0] < seconds]
        found = score(np.c_[ours_s, ours_s], truth, seconds)
        assert found.hits == found.total == len(ours_s) >= 3


@pytest.fixture(scope="module")
def rig(fitted):
    return Rig(fitted, min_duration_ms=0)


@pytest.fixture(scope="module")
def confirming(fitted):
    return Rig(fitted)


def noise(size_uv, sources, wires=WIRES):
    def spoil(data, rng):
        data[:wires] += size_uv * rng.standard_normal((sources, FAULT), np.float32)

    return spoil


def flood(tetrodes, rate_hz):
    def spoil(data, rng):
        for wires in data[:WIRES].reshape(-1, 4, FAULT)[:tetrodes]:
            for start in rng.integers(FAULT - len(SPIKE), size=rate_hz * FAULT // RATE):
                wires[:, start : start + len(SPIKE)] += rng.uniform(150, 400, (4, 1)) * SPIKE

    return spoil


@pytest.mark.slow
@pytest.mark.parametrize(("buffer", "lockout_ms"), [(90, 0), (696, 0), (300, 20), (696, 200)])
def test_the_loop_does_not_trigger_itself(rig, buffer, lockout_ms):
    ours_s, result = rig.close_loop(rig.make(lockout_ms), buffer)
    rig.assert_one_stimulus_an_event(ours_s)
    assert np.nanmax(abs(result.lfp)) < 1000
    assert not (result.status & Status.BAD_DATA).any()


def test_without_blanking_the_artefact_is_caught_by_its_size(rig):
    ours_s, result = rig.close_loop(rig.make(0, blank_ms=0), 90)
    rig.assert_one_stimulus_an_event(ours_s)
    assert (result.status & Status.BAD_DATA).any()
    assert np.nanmax(abs(result.lfp)) > 1000


@pytest.mark.slow
def test_blanking_alone_keeps_a_naive_detector_from_triggering_itself(confirming, fitted):
    """The default design knows the artefact by its shape; the published one does not."""
    design = {"design": "published", "oscillators": 3}
    config = override(fitted.config, fit=design, decoder={"use": "lfp"})
    rig, model = confirming, fit(fitted.recording, config, stop_s=40)
    unguarded = {"recovery_ms": 0, "artefact_uv": 1e5, "broadband_guard": False}
    alone = rig.make(0, model, **unguarded).process(rig.data[:, : 8 * RATE].copy())
    blanked_s, _ = rig.close_loop(rig.make(0, model, **unguarded), 90)
    unblanked_s, _ = rig.close_loop(rig.make(0, model, blank_ms=0, **unguarded), 90)
    without_stimulator = len(records_of(alone.records, Kind.PULSE))
    assert 0 < len(blanked_s) <= without_stimulator < len(unblanked_s) / 5


@pytest.mark.slow
@pytest.mark.parametrize("buffer", [90, 696])
def test_anothers_stimulus_is_blanked_if_a_ttl_reports_it(rig, buffer):
    others_s = [sample / RATE for sample, _ in rig.between_events if sample < 8 * RATE]
    for report in (True, False):
        pipeline = rig.make(0, stimulus_input_line=5)
        ours_s, result = rig.close_loop(pipeline, buffer, others_s=others_s, report=report)
        rig.assert_one_stimulus_an_event(ours_s)
        assert (result.status & Status.BAD_DATA).any() != report


@pytest.mark.slow
@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("value", [np.nan, np.inf, -3e38, RAIL_UV, 0.0])
def test_impossible_railed_and_dead_channels(rig, value, rows):
    rig.check(lambda data, _: data[ROWS[rows]].fill(value))


NOISES = [(size_uv, n) for size_uv in (30, 45, 60, 100, 200, 500, 2000) for n in (1, WIRES)]
FLOODS = [(8, 600), (8, 1000), (8, 3000), (2, 2000)]


@pytest.mark.slow
@pytest.mark.parametrize(("size_uv", "sources"), NOISES)
def test_broadband_noise_never_stimulates(rig, confirming, size_uv, sources):
    for each in (rig, confirming) if size_uv in (45, 60) else (rig,):
        each.check(noise(size_uv, sources))


@pytest.mark.parametrize(("size_uv", "wires"), [(60, 4), (60, 12), (200, 16)])
def test_noise_on_some_wires_never_stimulates(rig, size_uv, wires):
    rig.check(lambda data, rng: noise(size_uv, wires, wires)(data[WIRES - wires :], rng))


@pytest.mark.slow
def test_noise_never_stimulates_by_the_lfp_alone(fitted):
    rig = Rig(fitted, use="lfp")
    for case in ((200, 1), (200, WIRES)):
        rig.check(noise(*case))


@pytest.mark.parametrize("guarded", [True, False])
def test_noise_that_creeps_in_and_stays_causes_no_stimulus(rig, guarded):
    data = rig.data[:, : 12 * RATE].copy()
    size_uv = np.interp(np.arange(data.shape[1]) / RATE, (2, 5), (0, 45)).astype(np.float32)
    data[:WIRES] += size_uv * np.random.default_rng(0).standard_normal(data[:WIRES].shape, "f4")
    result = rig.make(broadband_guard=guarded).process(data)
    due_s = records_of(result.records, Kind.PULSE)["time_s"]
    found = score(np.c_[due_s, due_s], rig.truth[rig.truth[:, 0] < 12], 12)
    assert (found.false_count == 0) == guarded
    assert not guarded or found.hits >= found.total - 1


def test_the_noise_guard_does_not_depend_on_buffers_and_is_over_soon(rig):
    data = rig.data[:, : 2 * RATE].copy()
    noise(45, WIRES)(data[:, RATE : RATE + FAULT], np.random.default_rng(0))
    whole, cut = (
        Result.join(feed(rig.make(blank_ms=0), data.copy(), size)) for size in (2 * RATE, 37)
    )
    assert np.array_equal(whole.status, cut.status) and np.array_equal(whole.spikes, cut.spikes)
    noisy_s = whole.time[whole.status & Status.BROADBAND > 0]
    assert noisy_s[[0, -1]] == pytest.approx([1, 1 + FAULT / RATE], abs=0.02)


def test_the_noise_guard_leaves_true_events_as_they_were(rig):
    data = rig.data[:, : 15 * RATE]
    on, off = (rig.make(broadband_guard=b).process(data.copy()) for b in (True, False))
    assert not (on.status & Status.BROADBAND).any() and len(on.events) >= 4
    assert on.events["trigger_s"] == pytest.approx(off.events["trigger_s"], abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(("tetrodes", "rate_hz"), FLOODS)
def test_a_flood_of_spikes_never_stimulates(rig, confirming, tetrodes, rate_hz):
    for each in (rig, confirming):
        each.check(flood(tetrodes, rate_hz))


@pytest.mark.slow
@pytest.mark.parametrize(("tetrodes", "rate_hz"), [(8, 600), (2, 2000)])
def test_those_floods_do_stimulate_without_the_guards(rig, fitted, tetrodes, rate_hz):
    model = replace(fitted.model, spikes=replace(fitted.model.spikes, flood_hz=0.0))
    unguarded = copy.copy(rig)
    unguarded.pipeline = rig.make(model=model, broadband_guard=False)
    unguarded.between_events = unguarded.states_at(
        np.array([s for s, _ in rig.between_events]) / RATE
    )
    stimulating = unguarded.stimulating_onsets(flood(tetrodes, rate_hz))
    assert len(stimulating) > len(rig.between_events) / 2


@pytest.mark.slow
def test_a_flood_on_a_few_tetrodes_at_the_rate_of_a_burst_seldom_stimulates(fitted):
    rig = Rig(fitted, use="spikes")
    counts = [len(rig.stimulating_onsets(flood(*case))) for case in ((2, 600), (4, 400), (4, 600))]
    assert sum(counts) < 0.05 * 3 * len(rig.between_events), counts


@pytest.mark.parametrize("buffer", [10, 150])
def test_an_internal_fault_lowers_all_lines_is_reported_and_passes(buffer):
    script = Script(1.5, (0.3, 1.0), length_s=0.08)
    pipeline = script.pipeline(
        {"pulse_ms": 200}, {"pulse_ms": 100, "pulses": 3, "pulse_period_ms": 120}
    )
    before = script.data.copy()
    parts = feed(pipeline, script.data[:, :4800], buffer)
    assert pipeline.core.lines.high.all()
    pipeline.core.filter.mass[:] = np.nan
    result = Result.join(parts + feed(pipeline, script.data[:, 4800:], buffer))
    for line in (1, 2, 20):
        assert pulses(result, line)[0, 1] == pytest.approx(0.32)
        assert pulses(result, line)[1, 0] == pytest.approx(1.0, abs=0.004)
    changes = records_of(result.records, Kind.STATUS)
    faults = changes[changes["status"].astype(int) & Status.INTERNAL_FAULT > 0]
    assert faults["time_s"] == pytest.approx([0.32], abs=0.001)
    assert outcomes(result) == ["sent", "sent"]
    assert np.isfinite(result.p_replay).all() and np.array_equal(script.data, before)
