"""`fit` on features: what it learns, what it can do without, and what it warns of."""

from dataclasses import replace

import numpy as np
import pytest

from oe_replay_plugin._cli import main
from oe_replay_plugin._config import parse_config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting import fit
from oe_replay_plugin._fitting.calibration import calibrate
from oe_replay_plugin._fitting.labels import label
from oe_replay_plugin._fitting.summary import summary
from oe_replay_plugin._model import paper_parameters as paper
from oe_replay_plugin._model.storage import load_model
from oe_replay_plugin._recordings.features_file import save_features
from sim_stream._paper import simulate_paper
from tests.helpers.models import scored, shared_fit


@pytest.fixture(scope="module")
def training():
    return simulate_paper(45, 0).features


@pytest.fixture(scope="module")
def short(training):
    return training.between(0, 12)


@pytest.fixture(scope="module")
def other():
    return simulate_paper(45, 1)


def fit_with(features, **settings):
    return shared_fit(features, parse_config({"fit": {"mark_components": 64, **settings}}))


def warnings_of(model):
    return " ".join(line for line in summary(model) if line.startswith("Warning: "))


def assert_decodes(model, run, recall=0.9, tolerance_s=0.0, false=1):
    found = scored(model, run, tolerance_s=tolerance_s)
    assert found.total >= 10 and found.recall >= recall and found.false_count <= false, found


@pytest.mark.slow
def test_the_published_design_learns_the_papers_simulation(training, other):
    estimated = dict.fromkeys(("onset_probability", "stay_probability", "walk_sd_cm"), "estimate")
    settings = {"design": "published", "oscillators": 4, "mark_components": 64, **estimated}
    model = fit(training, parse_config({"fit": settings, "decoder": {"particles": 8}}), stop_s=30)
    assert_decodes(model, other)
    assert abs(model.lfp.regimes[1].frequency_hz - 168).min() < 5
    found = model.diagnostics["dynamics"]
    truth = paper.ONSET_PROBABILITY, 1 - paper.STAY_PROBABILITY, paper.WALK_SD_CM
    ratios = np.divide([found["onset"], found["leave"], found["walk_sd_cm"]], truth)
    assert np.all((ratios > 0.5) & (ratios < 2)), found


def one_channel(features):
    return replace(features, lfp=features.lfp[:, :1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "parts"),
    [
        (lambda features: features, (True, True, True)),
        (lambda features: features.without("position"), (True, True, False)),
        (lambda features: features.without("spikes", "position"), (True, False, False)),
        (
            lambda features: one_channel(features.without("spikes", "position")),
            (True, False, False),
        ),
    ],
    ids=["everything", "no position", "LFP alone", "one channel"],
)
def test_the_default_design_finds_most_events_of_another_seed(training, other, change, parts):
    model = fit_with(change(training))
    assert (bool(model.lfp), bool(model.spikes), bool(model.track)) == parts
    # Band power can show an event of a few milliseconds only just after its end.
    # Without position, walking into the paper's fields of 400 Hz is a population burst.
    false = 3 if model.spikes and not model.track else 1
    assert_decodes(model, replace(other, features=change(other.features)), 0.5, 0.015, false)


@pytest.mark.slow
def test_spikes_alone_tell_the_place_and_give_no_false_events(training, other):
    model = fit_with(training.without("lfp"))
    decoding = model.diagnostics["decoding"]
    assert model.lfp is None and set(model.operating_points) == {"spikes"}
    assert decoding["median_error_cm"] < 8 < 20 < decoding["chance_error_cm"]
    assert not warnings_of(model)
    assert scored(model, replace(other, features=other.features.without("lfp"))).false_count == 0


def primate(seed):
    """Ripples at 100 Hz, and between them bursts at 200 Hz, which are none."""
    run, rng = simulate_paper(30, seed), np.random.default_rng(seed)
    time_s, middles_s = run.features.lfp_times, np.arange(1.0, 29, 2)
    lfp = rng.normal(0, 20, (len(time_s), 2))
    for middle_s in middles_s:
        for hertz, offset_s in ((100, time_s - middle_s), (200, time_s - middle_s - 1)):
            wave = np.exp(-0.5 * (offset_s / 0.02) ** 2) * np.sin(2 * np.pi * hertz * offset_s)
            lfp += np.outer(wave, [80, 40])
    return replace(run, features=Features(lfp), events=middles_s[:, None] + [-0.06, 0.06])


@pytest.mark.slow
def test_a_primates_ripple_band_is_used():
    model = fit(primate(0).features, parse_config({"lfp": {"ripple_band_hz": [80, 125]}}))
    assert_decodes(model, primate(1))


@pytest.mark.slow
@pytest.mark.parametrize("design", ["robust", "published"])
def test_gaps_are_left_out_and_named(training, other, design):
    lfp = training.lfp[:45_000].copy()
    lfp[np.arange(len(lfp)) % 7500 < 900] = np.nan
    lfp[20_000:20_050, 1] = np.nan
    model = fit_with(Features(lfp), design=design, oscillators=4)
    assert "12% of the data were gaps" in warnings_of(model)
    run = replace(other, features=Features(other.features.lfp))
    whole = fit_with(Features(training.lfp[:45_000]), design=design, oscillators=4)
    tolerance_s = 0.015 if design == "robust" else 0
    recall = scored(whole, run, tolerance_s=tolerance_s).recall if design == "robust" else 0.8
    assert_decodes(model, run, max(recall, 0.7), tolerance_s)


def test_lfp_that_is_nearly_all_gaps_is_refused(short):
    lfp = short.lfp.copy()
    lfp[::12] = np.nan
    with pytest.raises(ReplayError, match="gaps"):
        fit(Features(lfp))


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_flat_channel_and_too_few_ripples_are_named(value):
    lfp = np.random.default_rng(0).normal(0, 30, (15_000, 2))
    lfp[:, 0] = value
    model = fit(Features(lfp))
    assert model.lfp.channels == (1,)
    assert "LFP channel 1 is flat" in warnings_of(model)
    assert "Too few ripples" in warnings_of(model)


def test_electrodes_with_up_to_two_spikes_are_named(short):
    kept = short.spike_times < 10
    features = replace(short.without("lfp"), spike_electrodes=short.spike_electrodes.copy())
    features.spike_electrodes[[5, 50, 60, -1]] = 20, 21, 21, 22
    model = fit(features, stop_s=short.spike_times[kept][-1])
    for electrode, count in ((20, 1), (21, 2), (22, 0)):
        assert f"Electrode {electrode} has too few spikes ({count};" in warnings_of(model)


@pytest.mark.slow
def test_unvisited_track_is_named(short):
    track = {"shape": "graph", "nodes_cm": [[0, 0], [400, 0]], "edges": [[0, 1]]}
    model = fit(short.without("lfp"), parse_config({"track": track}))
    assert "Unvisited track" in warnings_of(model) and "-398 cm" in warnings_of(model)


@pytest.mark.slow
def test_no_place_information_is_named(training):
    features = training.between(0, 30).without("lfp")
    order = np.random.default_rng(0).permutation(len(features.spike_times))
    shuffled = replace(
        features,
        spike_times=np.linspace(0, 30, len(order)),
        spike_electrodes=features.spike_electrodes[order],
        spike_marks=features.spike_marks[order],
    )
    assert "No place information: on held-out" in warnings_of(fit_with(shuffled))
    assert "No place information: there is no" in warnings_of(
        fit_with(features.without("position"))
    )


@pytest.mark.slow
def test_a_lower_false_rate_never_gives_a_more_permissive_detector(short):
    features = Features(short.lfp)
    rates = (60, 0.5, 0)
    models = [fit_with(features, false_events_per_minute=rate) for rate in rates]
    thresholds = [model.operating_points["lfp"].threshold for model in models]
    assert thresholds == sorted(thresholds)


@pytest.mark.slow
def test_the_threshold_falls_as_more_false_events_are_allowed(short):
    model = fit_with(Features(short.lfp))
    eager = replace(model, lfp=replace(model.lfp, scaling=replace(model.lfp.scaling, floor=0.3)))
    labels, results = label(short, parse_config({}), None, short.lfp_rate), []
    for rate in (0, 4, 6, 60):
        config = parse_config({"fit": {"false_events_per_minute": rate}})
        results.append(calibrate(eager, short, labels, config, "lfp", lambda _: None))
        assert results[-1].false_per_minute <= rate or results[-1].point.threshold >= 0.9999
    thresholds = [result.point.threshold for result in results]
    assert thresholds == sorted(thresholds, reverse=True) and thresholds[0] > thresholds[-1]


@pytest.fixture
def command(short, tmp_path, monkeypatch, capsys):
    """Runs `oe-replay fit` in a folder that holds data.npz; gives its exit code and its words."""
    monkeypatch.chdir(tmp_path)
    save_features(tmp_path / "data.npz", Features(short.lfp))
    return lambda words: (main(["fit", *words.split()]), "".join(capsys.readouterr()))


@pytest.mark.slow
def test_the_command_writes_a_model_and_replaces_it_only_by_force(command, tmp_path):
    code, words = command("data.npz -o new/model.npz --start 2 --stop 10 --oscillators 4")
    model, written = load_model("new/model.npz"), (tmp_path / "new/model.npz").read_bytes()
    assert code == 0 and "Fitted on 8 s" in words
    assert model.lfp.oscillator_count == 4 and model.diagnostics["span_s"][0] == 2
    code, words = command("data.npz -o new/model.npz")
    assert code == 2 and "--force" in words
    assert (tmp_path / "new/model.npz").read_bytes() == written
    assert command("data.npz -o new/model.npz --force --oscillators AIC")[0] == 0
    fits = load_model("new/model.npz").diagnostics["oscillator_fits"]
    assert list(fits) == list("45678")


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("absent.npz -o model.npz", "absent.npz"),
        ("data.npz -o data.npz --force", "an input"),
        ("data.npz -o . --force", "a folder"),
        ("data.npz -o model.npz --config absent.toml", "absent.toml"),
        ("data.npz -o model.npz --start 10", "--start"),
        ("data.npz -o model.npz --start 9 --stop 2", "--start"),
        ("data.npz -o model.npz --start nan", "--start"),
        ("data.npz -o model.npz --oscillators many", "oscillators"),
        ("data.npz -o model.npz --false-per-minute -1", "false_events_per_minute"),
        ("data.npz -o model.npz --log absent", "--log"),
    ],
)
def test_the_command_refuses_bad_input_and_writes_nothing(command, tmp_path, words, named):
    code, said = command(words)
    assert code == 2 and named in said and said.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["data.npz"]


def test_the_command_never_replaces_its_config(command, tmp_path):
    (tmp_path / "replay.toml").write_text("[fit]\n")
    assert command("data.npz --config replay.toml -o replay.toml --force")[0] == 2
    assert (tmp_path / "replay.toml").read_text() == "[fit]\n"


def test_a_recording_without_a_config_is_pointed_to_init(command, fitted, capsys):
    assert main(["fit", str(fitted.folder), "-o", "model.npz"]) == 2
    assert "oe-replay init" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("features", "named"),
    [
        (Features(np.zeros((9000, 2))), "nothing to fit"),
        (Features(np.ones((9000, 9))), "8 or fewer"),
        (Features(position_times=np.arange(9.0), position=np.ones((9, 1))), "nothing to fit"),
    ],
)
def test_data_with_nothing_to_fit_are_refused(features, named):
    with pytest.raises(ReplayError, match=named):
        fit(features)


@pytest.mark.slow
def test_spikes_beyond_the_lfp_do_not_count():
    whole = simulate_paper(30, 0).features
    inside = whole.between(6, 12)
    beyond = replace(whole, lfp=inside.lfp, lfp_start=inside.lfp_start)
    found, expected = (fit_with(features).spikes for features in (beyond, inside))
    assert found.flood_hz == pytest.approx(expected.flood_hz, rel=0.05)
    rates = [sum(e.ground_rate[-3:] for e in model.electrodes) for model in (found, expected)]
    np.testing.assert_allclose(*rates, rtol=0.05)
