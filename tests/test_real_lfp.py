"""The default model on real LFP: noise is not replay, and ripples are found as levels change."""

import functools

import numpy as np
import pytest
import real_lfp
from real_lfp import RATE_HZ, background, needs_lfp

from oe_replay_plugin.analysis.scoring import score
from oe_replay_plugin.config import parse_config
from oe_replay_plugin.features import Features
from oe_replay_plugin.fitting import fit
from oe_replay_plugin.fitting.offline_ripples import offline_ripples
from oe_replay_plugin.pipeline import Decoder, Pipeline, Result
from oe_replay_plugin.recordings import open_recording
from oe_replay_plugin.recordings.playback import play

pytestmark = needs_lfp


def quiet_lfp(first_s, seconds):
    """Two channels, from stretches of the noisy recording that have no bursts."""
    starts = (round(start_s * RATE_HZ) for start_s in (35 + first_s, 72 + first_s))
    return np.column_stack([background("noisy")[start:][: seconds * RATE_HZ] for start in starts])


def with_ripples(lfp, half, peaks_uv=(100, 160)):
    rng = np.random.default_rng(half)
    starts_s = np.arange(1.5, len(lfp) / RATE_HZ - 1, 0.7)
    planted = real_lfp.plant(
        lfp, starts_s, rng.choice(peaks_uv, len(starts_s)), real_lfp.ripples()[half::2], rng
    )
    return planted, np.column_stack([starts_s, starts_s + real_lfp.RIPPLE_LENGTH / RATE_HZ])


@functools.cache
def model(coherent=True):
    """The two real channels' ripples are nearly alike. Otherwise each gets other ripples."""
    lfp = with_ripples(quiet_lfp(0, 14), 0)[0]
    if not coherent:
        lfp[:, 1] = with_ripples(quiet_lfp(0, 14), 1)[0][:, 1]
    return fit(Features(lfp))


def events(model, lfp, rate_hz=RATE_HZ):
    found = Decoder(model).process(Features(lfp, rate_hz)).events
    return np.column_stack([found["trigger_s"], found["end_s"]])


def held_out(seconds):
    return np.column_stack([real_lfp.looped(one, seconds * RATE_HZ) for one in quiet_lfp(14, 15).T])


@pytest.mark.parametrize("coherent", [True, False])
@pytest.mark.parametrize("name", real_lfp.artefacts(3000, 2))
def test_an_artefact_gives_under_one_event_a_minute(name, coherent):
    lfp = held_out(61)
    assert len(events(model(coherent), lfp + real_lfp.artefacts(*lfp.shape)[name])) <= 1


@pytest.mark.parametrize(
    ("file", "rate_hz"), [("noisy-lfp/sample_data_2.npy", 1000), ("theta-lfp/ca1.npy", 1250)]
)
def test_long_bursts_and_theta_give_under_one_event_a_minute(file, rate_hz):
    halves = np.array_split(np.load(real_lfp.FOLDER / file).astype(float)[:, None], 2)
    found = [
        events(fit(Features(fitted, rate_hz)), judged, rate_hz)
        for fitted, judged in (halves, halves[::-1])
    ]
    assert sum(map(len, found)) < 2 * len(halves[0]) / rate_hz / 60


@pytest.mark.parametrize("change", [1.0, 0.7, 1.3])
def test_ripples_are_found_while_the_amplitude_drifts(change):
    lfp, truth = with_ripples(held_out(60), 1)
    drifting = lfp * np.linspace(1, change, len(lfp))[:, None]  # an hour's drift in a minute
    result = score(events(model(), drifting), truth, 60)
    assert result.recall >= 0.75
    assert result.false_count <= 1


def test_real_wideband_ripples_raise_the_stimulus_line():
    recording = open_recording(real_lfp.FOLDER / "wideband-ripples")
    tables = {
        "channels": {"lfp": [2, 3]},
        "rules": [{"lockout_ms": 100}],
        "safety": {"blank_ms": 0},
    }
    config = parse_config(tables)
    fitted = fit(recording, config, stop_s=5.1)
    pipeline = Pipeline(fitted, config, recording.sample_rate, recording.channel_names)
    result = Result.join(play(pipeline, recording, 5.1))
    ripples = offline_ripples(result.lfp, fitted.rate_hz) + np.array([5.1, 5.1, 0])
    stimulus = result.edges[(result.edges["line"] == 1) & (result.edges["rising"] == 1)]
    # Ripples that follow each other closely share an event and its lockout.
    spans = np.column_stack([result.events["trigger_s"], result.events["end_s"]])
    assert score(spans, ripples[ripples[:, 2] > 4, :2], 5).recall >= 0.75
    assert len(stimulus) >= 4
