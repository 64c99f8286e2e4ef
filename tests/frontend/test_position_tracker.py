"""The causal tracker, on made-up trajectories whose truth is known."""

import numpy as np
import pytest
import track_linearization

from oe_replay_plugin._config.rig import PositionConfig
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._frontend.position import (
    advance_position,
    follow,
    make_tracker,
    observe_position,
)
from oe_replay_plugin._model.track import Track, build_track
from oe_replay_plugin._native.compiling import kernel
from tests.helpers.track_shapes import GRAPHS, W, ring_grid

LINE = Track.line(0, 300, 3)
W_TRACK = build_track(W, np.zeros((0, 2)))
RATES_HZ = [15, 30, 60, 120, 1500]


def run(times, position, track=LINE, queries=None, **keys):
    position = np.reshape(position, (len(times), -1))
    queries = times if queries is None else queries
    return follow(track, PositionConfig(**keys), 25, times, position, queries)


def clock(seconds, rate_hz=60):
    return np.arange(seconds * rate_hz) / rate_hz


@kernel
def step(tracker, frame_s, x_cm, y_cm, now_s):
    observe_position(tracker, frame_s, x_cm, y_cm)
    advance_position(tracker, now_s)


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_speed_is_exact_when_steady_and_lags_by_under_150_ms(rate_hz):
    times = clock(4, rate_hz)
    speed = run(times, 10 + 40 * np.maximum(times - 2, 0)).speed_cm_s
    assert 0.1 <= np.interp(20, speed[times > 2], times[times > 2]) - 2 <= 0.15
    np.testing.assert_allclose(speed[times > 3], 40, rtol=1e-3)


def test_a_running_animal_never_reads_as_still_when_it_is_first_seen():
    times = np.cumsum(np.random.default_rng(0).uniform(0.005, 0.04, 100))
    speed = run(times, 50 * times).speed_cm_s
    assert np.isnan(speed[times < times[0] + 0.1]).all()
    np.testing.assert_allclose(speed[times > times[0] + 0.1], 50)


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_a_still_animal_reads_below_4_cm_s_in_spite_of_jitter(rate_hz):
    times = clock(60, rate_hz)
    position = np.random.default_rng(0).normal((100, 0), 0.2, (len(times), 2))
    assert np.mean(run(times, position).speed_cm_s[times > 1] < 4) > 0.99


@pytest.mark.parametrize("camera_hz", [15, 30, 60])
def test_a_held_and_noisy_adc_signal_is_followed_at_every_step(camera_hz):
    times = clock(2, 1500)
    x = 5 + 140 * np.floor(times * camera_hz) / camera_hz
    x += np.random.default_rng(0).normal(0, 0.1, len(x))
    result = run(times, x)
    np.testing.assert_allclose(result.linear_cm, x)
    np.testing.assert_allclose(result.speed_cm_s[times > 0.6], 140, rtol=0.05)


def test_the_papers_random_walk_is_followed_without_lag():
    times = clock(300, 1500)
    x = np.abs(np.cumsum(np.random.default_rng(0).normal(0, 0.5, len(times))) % 200 - 100)
    np.testing.assert_array_equal(run(times, x, Track.line(0, 100, 1)).bin, np.floor(x))


@pytest.mark.parametrize("rate_hz", RATES_HZ)
@pytest.mark.parametrize("fault", [np.nan, np.inf, -1e300, 250.0])
def test_lost_frames_and_jumps_leave_no_trace(rate_hz, fault):
    times = clock(5, rate_hz)
    bad = times % 1 > 0.86
    result = run(times, np.where(bad, fault, 20 + 10 * times))
    assert result.known.all()
    np.testing.assert_allclose(result.linear_cm, 20 + 10 * times, atol=2.1)
    np.testing.assert_allclose(result.speed_cm_s[times > 0.2], 10)


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_an_animal_that_really_is_elsewhere_is_found_again(rate_hz):
    times = clock(3, rate_hz)
    result = run(times, np.where(times < 1, 20.0, 280.0))
    assert np.all(result.linear_cm[times < 1.19] == 20)
    assert np.all(result.linear_cm[times > 1.3] == 280)
    assert np.nanmax(result.speed_cm_s) < 1e-6


def test_jumps_that_disagree_with_each_other_go_stale():
    times = clock(2)
    x = np.where(times < 1, 0, np.where(np.arange(len(times)) % 2, 200, 290))
    assert not run(times, x, queries=[1.35, 1.45]).known.any()


def test_position_goes_stale():
    result = run([1.0, 1.2], [30, 31], queries=[0.9, 1.0, 1.49, 1.51])
    assert result.known.tolist() == [False, True, True, False]
    assert result.bin.tolist() == [-1, 10, 10, -1]
    assert np.isnan([result.linear_cm[3], result.speed_cm_s[3]]).all()


def test_frozen_tracking_is_unknown_until_it_moves_and_a_glitch_does_not_thaw_it():
    times = clock(6)
    x = 50 + np.maximum(times - 5, 0)
    x[200] = 250
    np.testing.assert_array_equal(run(times, x, frozen_ms=1990).known, (times < 2) | (times > 5))
    assert run(times, x, frozen_ms=0).known.all()


@pytest.mark.parametrize("track", [None, LINE, ring_grid()])
def test_off_the_track_or_without_one_speed_is_still_known(track):
    times = clock(1)
    result = run(times, np.column_stack([30 * times, 0 * times - 26]), track)
    assert result.known.all()
    assert np.all(result.bin == -1)
    assert np.isnan(result.linear_cm).all()
    assert result.speed_cm_s[-1] == pytest.approx(30)


@pytest.mark.parametrize("name", GRAPHS)
def test_linear_position_agrees_with_track_linearization(name):
    config = GRAPHS[name]
    track = build_track(config, np.zeros((0, 2)))
    rng = np.random.default_rng(0)
    bins = [0]
    for goal in rng.integers(track.n_bins, size=30):
        while bins[-1] != goal:
            near = np.flatnonzero(track.distances_cm[bins[-1]] < 4)
            bins.append(near[track.distances_cm[goal, near].argmin()])
    position = rng.normal(track.centres_cm[bins], 1)
    result = run(np.arange(len(bins)) / 30, position, track)
    graph = track_linearization.make_track_graph(np.array(config.nodes_cm), list(config.edges))
    expected = track_linearization.get_linearized_position(
        position, graph, list(config.edges), np.array(config.edge_spacing_cm).tolist()
    ).linear_position.to_numpy()
    away = np.linalg.norm(position[:, None] - track.nodes_cm, axis=2).min(axis=1) > 5
    np.testing.assert_allclose(result.linear_cm[away], expected[away])
    within = np.abs(result.linear_cm - track.linear_cm[result.bin])
    assert np.all(within <= track.widths_cm[result.bin] / 2 + 1e-9)


def test_leaning_towards_the_next_arm_is_no_hop_but_climbing_over_is():
    times = clock(10)
    x = np.interp(times, [0, 1, 4, 5, 6, 7], [40, 16, 16, 40, 40, 0])
    result = run(times, np.column_stack([x, 0 * x + 70]), W_TRACK)
    arm = W_TRACK.bin_edge[result.bin]
    assert np.all((arm == 0)[times < 6.5])
    assert np.all((arm == 2)[times > 7.3])


def test_a_grid_gives_the_cell_or_the_nearest_visited_one():
    track = ring_grid()
    points = np.vstack([track.centres_cm + 2.9, [(21, 8), (-10, 21), (50, 50)]])
    expected = np.linalg.norm(points[:, None] - track.centres_cm, axis=2).argmin(axis=1)
    np.testing.assert_array_equal(run(np.arange(len(points)), points, track).bin, expected)


@pytest.mark.parametrize("seed", range(5))
def test_later_frames_and_other_queries_change_nothing(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(0.03, 2000).round(2))
    position = 40 + np.cumsum(rng.normal(0, 2, (2000, 2)), axis=0)
    position[rng.random(2000) < 0.1] *= rng.choice([np.nan, 3.0])
    queries = rng.uniform(0, times[-1], 3000)
    early = queries < times[1000]
    whole = run(times, position, W_TRACK, queries)
    part = run(times[:1000], position[:1000], W_TRACK, queries[early])
    for all_values, early_values in zip(whole, part, strict=True):
        np.testing.assert_array_equal(all_values[early], early_values)


@pytest.mark.slow
@pytest.mark.parametrize("wrong_s", [1e9, -1e9, np.inf, np.nan])
def test_one_wrong_timestamp_neither_stays_fresh_nor_blocks_later_frames(wrong_s):
    tracker = make_tracker(LINE, PositionConfig(), 25)
    step(tracker, 0.0, 10.0, 2.0, 0.0)
    assert (tracker.known, tracker.bin, tracker.x_cm, tracker.y_cm) == (True, 3, 10, 2)
    step(tracker, wrong_s, 11.0, 2.0, 1.0)
    assert not tracker.known
    for time_s in 1 + clock(1):
        step(tracker, time_s, 20 * time_s, 0.0, time_s)
    assert tracker.known
    assert tracker.speed_cm_s == pytest.approx(20)


def test_positions_must_match_their_times():
    with pytest.raises(ReplayError, match="one row for each time"):
        follow(LINE, PositionConfig(), 25, np.arange(3), np.zeros((4, 2)), [0])
