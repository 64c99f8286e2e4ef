"""The wideband animal, judged from its raw samples with SciPy."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from oe_replay_plugin._analysis.scoring import score
from oe_replay_plugin._config.reading import load_config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._fitting.lfp.offline_ripples import offline_ripples, ripple_zscore, runs
from sim_stream._animal.animal import Animal
from sim_stream._animal.settings import AnimalSettings

RATE = 30_000


@pytest.fixture(scope="module")
def maze():
    """A two-arm animal, one LFP wire of two tetrodes, and each tetrode's spike times and marks."""
    animal = Animal(AnimalSettings(seconds=90, track="two-arm"))
    band = signal.butter(2, (600, 6000), "band", fs=RATE, output="sos").astype(np.float32)
    state, wires, spikes = np.zeros((2, 32, 2), np.float32), [], [[] for _ in range(8)]
    for second, chunk in enumerate(animal.chunks(size=RATE)):
        wires.append(chunk[[0, 4]])
        filtered, state = signal.sosfilt(band, -chunk[:32], zi=state)
        for found, tetrode in zip(spikes, filtered.reshape(8, 4, -1), strict=True):
            peaks = signal.find_peaks(tetrode.max(axis=0), 100, distance=30)[0]
            found.append(np.column_stack([second + peaks / RATE, tetrode[:, peaks].T]))
    lfp = signal.resample_poly(np.hstack(wires).T, 1, 20)
    return animal, lfp, [np.vstack(found) for found in spikes]


@pytest.mark.slow
@pytest.mark.parametrize(
    "choices",
    [{"tetrodes": 1}, {"tetrodes": 2, "sample_rate": 25_000}, {"tetrodes": 2, "asleep": True}],
)
def test_any_cut_in_any_order_gives_the_same_samples(choices):
    settings = AnimalSettings(seconds=4.3, **choices)
    whole = Animal(settings).read(0, 10**9)
    assert whole.shape[1] == round(4.3 * settings.sample_rate) and whole.dtype == np.float32
    longer = Animal(replace(settings, seconds=30))
    for start, stop in np.sort(np.random.default_rng(0).integers(whole.shape[1], size=(12, 2))):
        piece = longer.read(start, stop)
        np.testing.assert_array_equal(piece, whole[:, start:stop])
        piece[:] = 0
    assert not np.array_equal(Animal(replace(settings, seed=1)).read(0, 99), whole[:, :99])


@pytest.mark.parametrize("track", ["linear", "two-arm"])
def test_every_minute_has_runs_rests_and_events(track):
    animal = Animal(AnimalSettings(seconds=3600, tetrodes=1, track=track))
    events, times = animal.events, np.arange(0, 3600, 0.02)
    speed = np.linalg.norm(np.gradient(animal.position(times), 0.02, axis=0), axis=1)
    assert np.quantile(np.abs(speed - animal.speed(times)), 0.99) < 2
    traversals = runs(speed > 10) * 0.02
    for start in range(0, 3540, 7):
        assert np.sum((traversals[:, 0] > start) & (traversals[:, 1] < start + 60)) >= 4
        assert events.start_s.between(start, start + 60).sum() >= 10
    assert 2 < 0.02 * np.sum(speed < 4) / len(events) < 3
    assert np.interp([events.start_s, events.end_s], times, speed).max() < 2

    length_s = events.end_s - events.start_s
    path_cm = np.hypot(events.end_x_cm - events.start_x_cm, events.end_y_cm - events.start_y_cm)
    np.testing.assert_allclose(path_cm / length_s / 100, events.speed_m_s)
    assert length_s.between(0.03, 0.15).all() and events.speed_m_s.between(5, 15).all()
    assert 0.45 < np.mean(events.end_cm > events.start_cm) < 0.55


def test_the_truth_bounds_the_ripples_that_show(maze):
    animal, lfp, _ = maze
    truth, found = animal.events[["start_s", "end_s"]].to_numpy(), offline_ripples(lfp, 1500)
    result = score(found[:, :2], truth, 90, min_length_s=0.04)
    assert result.recall > 0.9 and result.false_count <= 1
    assert abs(result.median_delay_s) < 0.01
    z, inwards = ripple_zscore(lfp, 1500), np.array([15, -15])  # 10 ms from each end
    ends = np.round(truth * 1500).astype(int)
    assert np.all(np.median(z[ends + inwards], axis=0) > 2)
    assert np.all(np.median(z[ends - inwards], axis=0) < 0.5)
    assert found[:, 2].max() > 2 * found[:, 2].min()


def test_background_is_pink_and_shared_and_theta_comes_with_running(maze):
    animal, lfp, _ = maze
    hertz, times, power = signal.spectrogram(lfp[:, 0], 1500, "hann", 1500)
    running, resting = animal.speed(times) > 30, animal.speed(times) < 1
    assert power[8, running].mean() > 5 * power[8, resting].mean()
    slope = np.polyfit(np.log(hertz[10:120]), np.log(power[10:120, resting].mean(axis=1)), 1)[0]
    assert -2.2 < slope < -1
    assert 0.4 < np.corrcoef(lfp.T)[0, 1] < 0.9


def test_seconds_join_without_a_step():
    wire = Animal(AnimalSettings(tetrodes=1)).read(0, 40 * RATE)[0]
    steps = np.abs(np.diff(wire))
    assert steps[RATE - 1 :: RATE].mean() < 2.5 * steps.mean()


def test_the_replayed_arm_can_be_told_from_spikes_seen_while_running(maze):
    animal, _, spikes = maze
    events, leftward = animal.events, np.zeros(len(animal.events))
    counts = np.zeros(len(events))
    for found in spikes:
        times, marks = found[:, 0], found[:, 1:]
        side = np.sign(np.round(116 - animal.position(times)[:, 0], -1))
        running = animal.speed(times) > 10
        for index, event in enumerate(events.itertuples()):
            own = marks[(times > event.start_s) & (times < event.end_s)]
            distances = np.linalg.norm(own[:, None] - marks[running], axis=2)
            leftward[index] += side[running][np.argsort(distances)[:, :7]].sum()
            counts[index] += len(own)
    assert 20 < np.median(counts) < 90
    assert set(events.arm) == {"left", "right"}
    assert np.mean((leftward > 0) == (events.arm == "left")) > 0.9


def test_adc_channels_hold_frames_of_the_true_position():
    animal = Animal(AnimalSettings(tetrodes=1, track="two-arm"))
    volts = animal.read(3 * RATE, 6 * RATE)[4:6]
    assert volts.min() > 0 and np.all(np.flatnonzero(np.diff(volts[0])) % 500 == 499)
    error_cm = 100 * volts[:, ::500].T - animal.position(3 + np.arange(180) / 60)
    assert error_cm.std() == pytest.approx(0.1, rel=0.2)


def test_asleep_it_is_the_same_animal_off_the_track():
    awake, asleep = (Animal(AnimalSettings(asleep=state)) for state in (False, True))
    np.testing.assert_array_equal(awake.neurons.centres_cm, asleep.neurons.centres_cm)
    assert asleep.position(np.arange(180))[:, 1].min() > 200
    assert not asleep.speed(np.arange(180)).any() and 60 < len(asleep.events) < 90


@pytest.mark.slow
def test_memory_stays_flat_late_in_a_long_recording():
    animal = Animal(AnimalSettings(seconds=8 * 3600, tetrodes=1))
    tracemalloc.start()
    try:
        chunks = animal.chunks(animal.sample_count - 40 * RATE, size=RATE)
        used = [tracemalloc.get_traced_memory()[0] for _ in chunks]
    finally:
        tracemalloc.stop()
    assert len(used) == 40 and used[-1] - used[5] < 200_000


@pytest.mark.parametrize(("tetrodes", "track"), [(1, "linear"), (96, "two-arm")])
def test_the_config_describes_the_recording(tmp_path, tetrodes, track):
    animal = Animal(AnimalSettings(seconds=0.2, tetrodes=tetrodes, track=track))
    (tmp_path / "replay.toml").write_text(animal.config_text(), encoding="utf-8")
    config = load_config(tmp_path / "replay.toml")
    assert np.ravel(config.channels.electrodes).tolist() == list(range(1, 4 * tetrodes + 1))
    assert len(config.channels.lfp) == min(tetrodes, 2)
    outputs = (config.output.probability_channel, config.output.position_channel)
    assert animal.channel_names[-4:] == (*config.position.channels, *outputs)
    assert ([rule.line for rule in config.rules], config.safety.blank_ms) == ([1], 0)
    assert np.abs(animal.read(0, 6000) / animal.bit_volts[:, None]).max() < 32767
    assert animal.events.empty
    if track == "two-arm":
        ends = [config.track.edges[config.region(arm).edges[0]][1] for arm in ("left", "right")]
        assert config.track.nodes_cm[ends[0]][0] < 116 < config.track.nodes_cm[ends[1]][0]


@pytest.mark.parametrize(
    "bad", [{"seconds": np.nan}, {"tetrodes": 97}, {"sample_rate": 30000.5}, {"track": "w"}]
)
def test_refusals_name_the_setting(bad):
    with pytest.raises(ReplayError, match=next(iter(bad))):
        AnimalSettings(**bad)
