"""Replay dynamics, against the moments and paths that they should have."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._inference.transitions.movement import GRID_HEADINGS, replay_dynamics
from oe_replay_plugin._model.track import Track, build_track
from tests.helpers.track_shapes import GRAPHS, ring_grid, square_grid

STEP_S = 1 / 1500
TRACKS = {name: build_track(config, np.zeros((0, 2))) for name, config in GRAPHS.items()}
TRACKS |= {"line": Track.line(0, 100, 1), "one bin": Track.line(0, 1, 3), "ring": ring_grid()}


def spread(track, dynamics, block, start, steps):
    """(blocks, bins) the distribution some steps after starting in one state."""
    chances = np.zeros(len(dynamics.entry))
    chances[block * track.n_bins + start] = 1
    forward = dynamics.transition.T
    for _ in range(steps):
        chances = forward @ chances
    return chances.reshape(-1, track.n_bins)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.sampled_from(sorted(TRACKS)),
    st.floats(0, 30),
    st.lists(st.floats(1, 5000), max_size=3),
    st.sampled_from([1 / 600, 1 / 1500, 1 / 3000]),
)
def test_chances_add_up_and_the_walk_keeps_a_uniform_spread(name, sd_cm, speeds, step_s):
    track = TRACKS[name]
    dynamics = replay_dynamics(track, step_s, sd_cm, speeds)
    blocks = 1 + len(speeds) * (8 if track.is_grid else 2)
    np.testing.assert_array_equal(
        dynamics.state_bin, np.arange(blocks * track.n_bins) % track.n_bins
    )
    np.testing.assert_allclose(dynamics.transition.sum(axis=1), 1, rtol=1e-12)
    assert dynamics.transition.data.min() > 0
    uniform = track.widths_cm / track.widths_cm.sum()
    np.testing.assert_allclose(np.bincount(dynamics.state_bin, dynamics.entry), uniform)
    walk = dynamics.transition[: track.n_bins, : track.n_bins]
    np.testing.assert_allclose(uniform @ walk, uniform)
    assert dynamics.entry @ dynamics.state_speed_cm_s == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("sd_cm", "bin_cm"), [(0.05, 3), (0.5, 1), (0.9, 1), (3, 3), (10, 1)])
def test_the_walk_has_the_variance_asked_for(sd_cm, bin_cm):
    track = Track.line(-100.5, 100.5, bin_cm)
    step = spread(track, replay_dynamics(track, STEP_S, sd_cm, []), 0, track.n_bins // 2, 1)[0]
    assert step @ track.linear_cm**2 == pytest.approx(sd_cm**2, rel=1e-3)


def test_a_wide_walk_is_gaussian():
    track = Track.line(-100.5, 100.5, 1)
    step = spread(track, replay_dynamics(track, STEP_S, 10, []), 0, 100, 1)[0]
    np.testing.assert_allclose(step, stats.norm.pdf(track.linear_cm, 0, 10), atol=1e-4)


def test_the_walk_spreads_evenly_across_unequal_bins():
    track = Track.graph([(0, 0), (99, 0), (100, 0), (104, 0), (200, 0)], np.c_[:4, 1:5], 3)
    start = track.widths_cm.argmin()
    dynamics = replay_dynamics(track, STEP_S, 0.7, [])
    early, late = (spread(track, dynamics, 0, start, steps)[0] for steps in (100, 500))
    moved = track.linear_cm - track.linear_cm[start]
    assert late @ moved == pytest.approx(0, abs=1e-6)
    assert (late - early) @ moved**2 == pytest.approx(400 * 0.7**2, rel=0.01)


def test_a_grid_walk_has_that_variance_along_each_axis():
    track = square_grid(9)
    step = spread(track, replay_dynamics(track, STEP_S, 0.7, []), 0, 40, 1)[0]
    np.testing.assert_allclose(step @ (track.centres_cm - track.centres_cm[40]) ** 2, 0.7**2)


def test_a_grid_walk_reaches_a_cell_that_touches_only_at_a_corner():
    track = Track.grid([(0, 0), (1, 1)], 6)
    assert spread(track, replay_dynamics(track, STEP_S, 0.7, []), 0, 0, 1)[0, 1] > 0


@pytest.mark.parametrize(("speeds", "bin_cm"), [([600], 3), ([600, 1400], 1), ([1400, 5000], 1)])
def test_each_block_moves_at_its_speed(speeds, bin_cm):
    track = Track.line(-49.5, 49.5, bin_cm)
    dynamics = replay_dynamics(track, STEP_S, 0.7, speeds)
    middle = dynamics.state_bin == track.n_bins // 2
    moved = (dynamics.transition @ track.linear_cm[dynamics.state_bin])[middle]
    np.testing.assert_allclose(moved / STEP_S, dynamics.state_speed_cm_s[middle], atol=1e-6)
    assert dynamics.state_speed_cm_s[middle].tolist() == [0, *np.outer(speeds, [1, -1]).flat]


def test_each_heading_of_a_grid_moves_at_its_speed():
    track = square_grid(5)
    dynamics = replay_dynamics(track, STEP_S, 0.7, [600])
    moved = (dynamics.transition @ (track.centres_cm - 15)[dynamics.state_bin])[25 + 12 :: 25]
    expected = 600 * GRID_HEADINGS / np.linalg.norm(GRID_HEADINGS, axis=1, keepdims=True)
    np.testing.assert_allclose(moved / STEP_S, expected, atol=1e-9)
    along = (dynamics.transition @ track.linear_cm[dynamics.state_bin]) - track.linear_cm[12]
    np.testing.assert_array_equal(
        np.sign(along[37::25]), np.sign(dynamics.state_speed_cm_s[37::25])
    )


def test_drift_carries_on_into_an_edge_that_points_the_other_way():
    track = TRACKS["bent"]
    chances = spread(track, replay_dynamics(track, STEP_S, 0.7, [1000]), 1, 20, 120)
    assert chances[2, track.bin_edge == 2].sum() > 0.99
    assert chances.sum(axis=0) @ track.distances_cm[20] == pytest.approx(80, abs=0.2)


def test_drift_splits_at_a_junction_and_stops_at_the_wells():
    track = TRACKS["w"]
    chances = spread(track, replay_dynamics(track, STEP_S, 0, [600, 1400]), 1, 0, 2000)
    x, y = track.centres_cm.T
    for arm in (0, 80):
        assert chances[0, (x == arm) & (y > 87)].sum() == pytest.approx(0.5)


def test_drift_goes_round_a_circle_for_ever():
    track = TRACKS["circle"]
    chances = spread(track, replay_dynamics(track, STEP_S, 0.7, [1400]), 1, 0, 1000)
    assert chances[1].sum() == pytest.approx(1)
    assert chances[1].max() < 0.1


@pytest.mark.parametrize("name", ["w", "t", "radial", "circle", "ring"])
def test_rows_are_short_and_never_cross_a_gap_or_turn_round(name):
    track = TRACKS[name]
    dynamics = replay_dynamics(track, STEP_S, 0.7, [600, 1400])
    assert dynamics.transition.nnz <= 4 * len(dynamics.entry)
    source, target = dynamics.transition.nonzero()
    here, there = dynamics.state_bin[source], dynamics.state_bin[target]
    way = np.linalg.norm(track.centres_cm[here] - track.centres_cm[there], axis=1)
    assert way.max() <= 1.5 * track.widths_cm.max()
    speed, next_speed = dynamics.state_speed_cm_s[source], dynamics.state_speed_cm_s[target]
    assert np.all((speed * next_speed)[here == there] >= 0)
    assert not next_speed[speed == 0].any()


def test_speed_changes_only_to_its_neighbour_in_the_same_heading():
    track = TRACKS["line"]
    blocks = spread(track, replay_dynamics(track, STEP_S, 0.7, [900, 300, 600]), 2, 50, 1).sum(1)
    assert np.flatnonzero(blocks).tolist() == [2, 4]
    assert blocks[4] < 0.01


@pytest.mark.parametrize(("sd_cm", "speeds"), [(-1, []), (np.nan, []), (1, [0]), (1, [np.inf])])
def test_impossible_settings_are_refused(sd_cm, speeds):
    with pytest.raises(ReplayError, match="walk_sd_cm"):
        replay_dynamics(TRACKS["line"], STEP_S, sd_cm, speeds)
