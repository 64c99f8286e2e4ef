"""The default model on real LFP: noise is not replay, and ripples are found as levels change."""

import functools

import numpy as np
import pytest
from animals import ripple_sets, ripples

from oe_replay_plugin._analysis.scoring import score
from oe_replay_plugin._config import parse_config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting import fit
from oe_replay_plugin._fitting.lfp.offline_ripples import offline_ripples
from oe_replay_plugin._pipeline import Pipeline, Result
from oe_replay_plugin._playback.playing import play
from oe_replay_plugin._recordings import open_recording
from tests.helpers import real_lfp
from tests.helpers.real_lfp import background, needs_lfp
from tests.helpers.real_ripples import events, held_out, model, with_ripples

pytestmark = needs_lfp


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
    assert (result.decisions["outcome"] == 0).sum() >= 4
    assert len(stimulus) >= 3, "a buffer of a third of a second has room for one edge"


@functools.cache
def planted(name):
    """A case of the benchmark, its score, the best band-pass's score, and P(ripple)."""
    case = next(case for case in ripple_sets.rat_cases(60) if case.name == name)
    result = ripples.decoded(case)[1]
    ours = case.score(result.events["trigger_s"])
    return case, ours, ripple_sets.best_band_pass(case)[1], result.p_replay


@pytest.mark.parametrize(("name", "lead"), [("quiet", 0.02), ("real chewing", 0.2)])
def test_planted_ripples_are_found_better_and_sooner_than_by_a_band_pass(name, lead):
    _, ours, rival, _ = planted(name)
    assert ours["F1"] >= rival["F1"] + lead and ours["delay, ms"] < rival["delay, ms"]
    assert ours["split"] == 0


def test_the_probability_of_a_ripple_never_claims_too_much():
    """It claims too little here, since the truth includes each ripple's faint start and end."""
    case, *_, trace = planted("quiet")
    table = ripples.reliability([case], [trace])
    assert len(table) >= 7 and (table["P(ripple)"] < table["true"] + 0.05).all(), table
    assert table["true"].iloc[0] < 0.05


def test_real_sharp_waves_in_theta_cost_no_ripples():
    f1 = ripples.with_radiatum(60)["F1"]
    assert f1["ours, with the radiatum"] >= f1["ours, without"] > 0.7


@pytest.mark.parametrize("name", ["theta", "noisy"])
def test_fit_warns_of_real_lfp_without_ripples(name):
    warnings = fit(Features(background(name)[:, None])).diagnostics["warnings"]
    assert len(warnings) == 1 and "no clear ripples" in warnings[0]
    assert not model().diagnostics["warnings"]


def test_a_recordings_radiatum_channel_and_fitted_band_reach_the_pipeline():
    recording = open_recording(real_lfp.FOLDER / "wideband-ripples")
    config = parse_config({"channels": {"lfp": [2, 3], "radiatum": 1}, "lfp": {"rate_hz": 1500}})
    fitted = fit(recording, config)
    assert fitted.lfp.channels == (1, 2) and fitted.lfp.sharp_wave.channel == 0
    assert fitted.config["lfp"]["ripple_band_hz"][0] < 130
    pipeline = Pipeline(fitted, config, recording.sample_rate, recording.channel_names)
    assert len(Result.join(play(pipeline, recording)).events) >= 8
    other = parse_config({"channels": {"lfp": [1, 2, 3]}})
    with pytest.raises(ReplayError, match=r"channels\.radiatum"):
        Pipeline(fitted, other, recording.sample_rate, recording.channel_names)
