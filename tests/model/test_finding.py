"""`find_track` on made-up animals, against the graphs that they ran on."""

import numpy as np
import pytest

from oe_replay_plugin._config.rig import TrackConfig
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._model.track import Track, build_track, find_track
from tests.helpers.track_shapes import (
    MAZES,
    W,
    branching,
    errors_cm,
    explore,
    forage,
    turned,
    with_faults,
)

BENT = [name for name in MAZES if name != "line"]


def found(position, **keys):
    return find_track(TrackConfig(**keys), position)[0]


def assert_is(track, maze, degrees=None, scale=1, within_cm=4):
    nodes_cm = scale * np.array(maze.nodes_cm)
    true = Track.graph(nodes_cm if degrees is None else turned(nodes_cm, degrees), maze.edges, 3)
    assert not track.is_grid and branching(track) == branching(true)
    if maze is MAZES["circle"]:
        assert 6 <= len(track.edges) <= 14
    else:
        assert len(track.edges) == len(true.edges)
    nodes, distances = errors_cm(track, true)
    assert nodes.max() < within_cm and distances.max() < 2.5 * within_cm


@pytest.mark.parametrize(("seed", "rate_hz"), [(0, 30), (1, 60), (2, 15)])
@pytest.mark.parametrize("name", BENT)
def test_a_maze_is_found_at_any_angle_in_faulty_tracking(name, seed, rate_hz):
    degrees = 37 * seed + 10
    position = with_faults(turned(explore(MAZES[name], 600, seed, rate_hz), degrees), seed)
    track, warnings = find_track(TrackConfig(), position)
    assert_is(track, MAZES[name], degrees)
    assert len(warnings) == 1 and "inferred" in warnings[0]


@pytest.mark.parametrize("name", ["y", "t", "w", "square"])
def test_two_minutes_are_enough(name):
    assert_is(found(explore(MAZES[name], 120, 1)), MAZES[name], within_cm=6)


@pytest.mark.parametrize("scale", [0.5, 3])
def test_a_small_and_a_large_maze(scale):
    maze = W.model_copy(update={"nodes_cm": (scale * np.array(W.nodes_cm)).tolist()})
    assert_is(found(explore(maze, 900, 0)), W, scale=scale)


def test_an_arm_that_is_seldom_taken():
    position = explore(MAZES["t"], 1200, 0, favour=[1, 1, 1, 0.05])
    assert 0 < np.mean(position[:, 0] > 25) < 0.15 * np.mean(position[:, 0] < -25)
    assert_is(found(position), MAZES["t"], within_cm=6)


def test_a_noisy_tracker():
    position = explore(W, 600, 0, rate_hz=60)
    assert_is(found(np.random.default_rng(0).normal(position, 2.5)), W, within_cm=6)


@pytest.mark.parametrize("name", ["w", "square"])
def test_a_stretch_that_the_camera_cannot_see(name):
    position = explore(MAZES[name], 600, 0)
    position[(position[:, 0] < 15) & (abs(position[:, 1] - 40) < 14)] = np.nan
    assert_is(found(position), MAZES[name])


def test_a_rest_box_and_the_way_to_it_are_no_part_of_the_maze():
    box, maze = forage(30, 900, 0) + np.array([150, 20]), explore(W, 600, 0)
    assert_is(found(np.vstack([box, np.linspace(box[-1], maze[0], 90), maze])), W)


@pytest.mark.parametrize(
    "nodes_cm", [MAZES["long t"].nodes_cm, [(0, -40), (0, 0), (-120, 20), (120, 20)]]
)
def test_a_maze_that_is_mostly_run_along_one_line_is_no_line(nodes_cm):
    position = explore(MAZES["y"].model_copy(update={"nodes_cm": nodes_cm}), 900, 0)
    assert len(build_track(TrackConfig(), position).edges) == 1
    assert branching(found(position)) == ([1, 1, 1, 3], 0)


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("degrees", [0, 35, -60])
def test_a_straight_track_is_the_line_that_its_shape_gives(degrees, columns):
    position = with_faults(turned(explore(MAZES["line"], 300, 0), degrees), 0)[:, :columns]
    track, warnings = find_track(TrackConfig(bin_cm=2), position)
    line = build_track(TrackConfig(shape="line", bin_cm=2), position)
    np.testing.assert_equal(track.to_arrays(), line.to_arrays())
    assert not warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side_cm", "seconds", "at_walls"),
    [(40, 600, 0), (100, 30, 0), (100, 120, 0), (100, 900, 0), (100, 900, 0.6), (180, 900, 0)],
)
def test_an_open_field_is_a_grid(side_cm, seconds, at_walls):
    track, warnings = find_track(TrackConfig(), forage(side_cm, seconds, 0, at_walls))
    assert track.is_grid
    assert warnings[0].startswith("The places visited are modelled as a grid. The positions are")


@pytest.mark.parametrize(
    ("name", "ends", "starts_cm"),
    [
        ("w", np.array(W.nodes_cm)[np.array(W.edges)], [0, 90, 130, 235, 275]),
        ("t", [[(0, 0), (0, 100)], [(0, 100), (-50, 100)], [(0, 100), (50, 100)]], [0, 100, 165]),
        ("l", [[(0, 0), (120, 0)], [(120, 0), (120, 70)]], [0, 120]),
        (
            "plus",
            [[(0, 0), end] for end in [(60, 0), (0, 60), (-60, 0), (0, -60)]],
            [0, 75, 150, 225],
        ),
    ],
)
def test_the_axis_runs_up_the_stem_and_then_out_along_each_arm(name, ends, starts_cm):
    track = found(explore(MAZES[name], 600, 0))
    np.testing.assert_allclose(track.nodes_cm[track.edges], ends, atol=4)
    np.testing.assert_allclose(track.edge_start_cm, starts_cm, atol=8)


def test_a_loop_is_one_unbroken_axis_and_a_figure_8_starts_with_its_stem():
    ring = found(explore(MAZES["circle"], 300, 0))
    np.testing.assert_array_equal(ring.edges[:, 1], np.roll(ring.edges[:, 0], -1))
    assert (np.diff(np.unwrap(np.arctan2(*ring.centres_cm.T[::-1]))) > 0).all()
    eight = found(explore(MAZES["figure 8"], 600, 0))
    np.testing.assert_allclose(eight.nodes_cm[eight.edges[0]], [(50, 0), (50, 100)], atol=3)


def test_the_config_has_its_say_and_the_result_repeats():
    position = explore(MAZES["t"], 300, 0)
    for config in (W, TrackConfig(shape="grid")):
        track, warnings = find_track(config, position)
        np.testing.assert_equal(track.to_arrays(), build_track(config, position).to_arrays())
        assert not warnings
    with pytest.raises(ReplayError, match="not those of a straight track"):
        found(position, shape="line")
    track = found(position, bin_cm=10, edge_spacing_cm=0)
    np.testing.assert_allclose(np.diff(track.linear_cm), 10, atol=1)
    np.testing.assert_equal(found(position).to_arrays(), found(position.copy()).to_arrays())


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("frames", [0, 1, 3, 3000])
@pytest.mark.parametrize("value", [50, np.nan, np.inf])
def test_an_animal_that_has_hardly_moved_is_refused(value, frames, columns):
    with pytest.raises(ReplayError, match="never travels"):
        found(value + np.random.default_rng(0).normal(0, 0.3, (frames, columns)))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["w", "radial", "figure 8"])
def test_any_beginning_of_a_session_gives_a_track_or_a_refusal(name):
    position = with_faults(explore(MAZES[name], 120, 3), 3)
    for frames in np.geomspace(2, len(position), 30).astype(int):
        try:
            assert found(position[:frames]).n_bins
        except ReplayError as error:
            assert "never travels" in str(error) or "do not join up" in str(error)
