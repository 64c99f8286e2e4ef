"""Track geometry, against track_linearization and networkx."""

import io

import networkx as nx
import numpy as np
import pytest
import track_linearization

from oe_replay_plugin._config.rig import RegionConfig, TrackConfig
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._model.track import Track, build_track
from tests.helpers.track_shapes import GRAPHS, W, ring_grid

NO_POSITION = np.zeros((0, 2))


def laps(frames=20_000, seed=0):
    """(frames, 2) noisy laps between x = 20 and 170 cm, at y = 0."""
    x = 95 + 75 * np.sin(np.arange(frames) / 100)
    return np.column_stack([x, 0 * x]) + np.random.default_rng(seed).normal(0, 0.3, (frames, 2))


def spoil(position, seed):
    """Add lost frames, glitches, a reflection, and long frozen stretches with and without noise."""
    rng = np.random.default_rng(seed)
    spoilt = position.copy()
    for value in (np.nan, np.inf, 1e300, rng.uniform(-400, 600, (300, position.shape[1]))):
        spoilt[rng.choice(len(spoilt), 300, replace=False)] = value
    spoilt[5000:5400] = 300
    frozen = np.ones((50_000, position.shape[1]))
    return np.vstack([-250 * frozen, spoilt, rng.normal(400 * frozen, 0.2)])


@pytest.mark.parametrize("name", GRAPHS)
def test_bins_lie_where_track_linearization_puts_them(name):
    config = GRAPHS[name]
    track = build_track(config, NO_POSITION)
    graph = track_linearization.make_track_graph(np.array(config.nodes_cm), list(config.edges))
    expected = track_linearization.get_linearized_position(
        track.centres_cm, graph, list(config.edges), np.array(config.edge_spacing_cm).tolist()
    )
    np.testing.assert_allclose(track.linear_cm, expected.linear_position)
    assert track.widths_cm.sum() == pytest.approx(graph.size("distance"))
    assert np.all(np.diff(track.linear_cm) > 0)


@pytest.mark.parametrize("name", GRAPHS)
def test_distances_go_along_the_graph(name):
    track = build_track(GRAPHS[name], NO_POSITION)
    graph = nx.Graph()
    for edge, (first, last) in enumerate(track.edges):
        bins = np.flatnonzero(track.bin_edge == edge)
        labels = [f"node {first}", *bins, f"node {last}"]
        points = np.vstack([track.nodes_cm[first], track.centres_cm[bins], track.nodes_cm[last]])
        ways = np.linalg.norm(np.diff(points, axis=0), axis=1)
        graph.add_weighted_edges_from(zip(labels, labels[1:], ways, strict=False))
    for source in range(0, track.n_bins, 7):
        expected = nx.single_source_dijkstra_path_length(graph, source)
        np.testing.assert_allclose(
            track.distances_cm[source], [expected[b] for b in range(track.n_bins)]
        )


@pytest.mark.parametrize("seed", range(3))
def test_one_column_keeps_the_users_coordinate(seed):
    track = build_track(TrackConfig(), spoil(laps(seed=seed)[:, :1], seed))
    np.testing.assert_allclose(track.nodes_cm, [(20, 0), (170, 0)], atol=4)
    np.testing.assert_allclose(track.linear_cm, track.centres_cm[:, 0])
    assert not track.centres_cm[:, 1].any()


@pytest.mark.parametrize("degrees", [0, 30, 80, 90, -35])
def test_a_straight_track_is_found_in_spoilt_positions(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([(cos, sin), (-sin, cos)])
    carried_off = np.linspace((95, 0), (120, 150), 300)
    track = build_track(TrackConfig(), spoil(np.vstack([laps(), carried_off]) @ turn, 1))
    np.testing.assert_allclose(track.nodes_cm @ turn.T, [(20, 0), (170, 0)], atol=3)
    assert track.linear_cm[0] == pytest.approx(track.widths_cm[0] / 2)


@pytest.mark.parametrize("name", ["w", "t", "circle", "radial"])
def test_a_maze_is_not_taken_for_a_straight_track(name):
    track = build_track(GRAPHS[name].model_copy(update={"bin_cm": 1}), NO_POSITION)
    with pytest.raises(ReplayError, match=r'give a graph.*shape = "grid"'):
        build_track(TrackConfig(), np.tile(track.centres_cm, (5, 1)))


@pytest.mark.parametrize("side_cm", [30, 50, 150])
def test_an_open_field_is_not_taken_for_a_straight_track(side_cm):
    walk = np.cumsum(np.random.default_rng(0).normal(0, 1, (100_000, 2)), axis=0)
    with pytest.raises(ReplayError, match="not those of a straight track"):
        build_track(TrackConfig(), np.abs(walk % (2 * side_cm) - side_cm))


@pytest.mark.parametrize("shape", ["line", "grid"])
@pytest.mark.parametrize("position", [NO_POSITION, np.ones((99, 2)), np.full((99, 2), np.nan)])
def test_an_animal_that_never_moves_gives_no_track(shape, position):
    with pytest.raises(ReplayError, match="never travels"):
        build_track(TrackConfig(shape=shape), position)


def test_a_grid_holds_the_visited_cells_and_no_glitch():
    time = np.arange(60_000) / 60
    position = 30 + 29.9 * np.column_stack([np.sin(time), np.sin(time * 0.731)])
    spoilt = spoil(position, 0)
    spoilt[(np.abs(spoilt - 30) > 30).any(axis=1) & (np.abs(spoilt - 30) < 50).all(axis=1)] = np.nan
    track = build_track(TrackConfig(shape="grid"), spoilt)
    assert track.is_grid
    assert track.centres_cm.tolist() == [[x, y] for y in range(3, 60, 6) for x in range(3, 60, 6)]
    assert np.all(np.diff(track.linear_cm) > 0)


def test_grid_distances_go_round_a_hole():
    track = ring_grid()
    left, right = (track.cells.tolist().index(cell) for cell in ([0, 3], [6, 3]))
    assert track.distances_cm[left, right] == pytest.approx(6 * (8 + 2 * np.sqrt(2)))


def test_a_region_is_the_union_of_its_parts():
    track = build_track(W, NO_POSITION)
    x, y = track.centres_cm.T
    arm = track.region(RegionConfig(name="left", edges=[2]))
    np.testing.assert_array_equal(arm, x == 0)
    both = track.region(RegionConfig(name="a", linear_cm=(0, 30), box_cm=(90, 100, 70, 50)))
    np.testing.assert_array_equal(both, ((x == 40) & (y >= 60)) | ((x == 80) & (y >= 50)))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "holds no bin"),
        ({"edges": [5]}, "0 to 4"),
        ({"edges": [-1]}, "0 to 4"),
        ({"linear_cm": (92, 100)}, "holds no bin"),
        ({"box_cm": (10, 10, 30, 80)}, "holds no bin"),
    ],
)
def test_bad_regions_are_refused_by_name(keys, message):
    with pytest.raises(ReplayError, match=f"'goal'.*{message}"):
        build_track(W, NO_POSITION).region(RegionConfig(name="goal", **keys))


def test_a_grid_takes_only_boxes():
    assert ring_grid().region(RegionConfig(name="a", box_cm=(0, 0, 12, 12))).sum() == 3
    with pytest.raises(ReplayError, match="box_cm"):
        ring_grid().region(RegionConfig(name="a", linear_cm=(0, 50)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edges": [(0, 6)]}, "unknown node"),
        ({"edges": [(0, -1)]}, "unknown node"),
        ({"edges": [(0, 10**30)]}, "unknown node"),
        ({"edges": [(1, 1)]}, "no length"),
        ({"edges": [(0, 1), (1, 0)]}, "twice"),
        ({"edges": [(0, 3), (1, 4)]}, "No way leads"),
        ({"edges": []}, "needs"),
        ({"edge_spacing_cm": (1, 2)}, "4 of them"),
        ({"edge_spacing_cm": -1}, "0 cm or more"),
        ({"bin_cm": 0.1}, "Raise track.bin_cm"),
    ],
)
def test_bad_graphs_are_refused(changes, message):
    with pytest.raises(ReplayError, match=message):
        build_track(W.model_copy(update=changes), NO_POSITION)


@pytest.mark.parametrize("config", [W, TrackConfig(shape="grid")])
def test_two_dimensions_need_two_columns(config):
    with pytest.raises(ReplayError, match="needs x and y"):
        build_track(config, laps()[:, :1])


def test_the_limit_is_1024_bins():
    assert Track.line(0, 1024, 1).n_bins == 1024
    with pytest.raises(ReplayError, match="1025 bins"):
        Track.line(0, 1025, 1)


@pytest.mark.parametrize("track", [build_track(W, NO_POSITION), ring_grid()])
def test_a_track_survives_a_file_without_pickle(track):
    file = io.BytesIO()
    np.savez(file, **track.to_arrays())
    file.seek(0)
    loaded = Track.from_arrays(np.load(file, allow_pickle=False))
    for name in ("centres_cm", "linear_cm", "widths_cm", "distances_cm"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(track, name))


@pytest.mark.parametrize("track", [build_track(W, NO_POSITION), ring_grid()])
def test_damaged_arrays_are_refused(track):
    arrays = track.to_arrays()
    for name, array in arrays.items():
        damaged = [array[None], array.astype(str), array + 1j]
        if array.any():
            damaged += [array * np.nan, array + 10**7]
        if array.ndim and array.size:
            damaged += [array * 0, array[:0], array[:1] if name != "cells" else array[::2]]
        for value in damaged:
            with pytest.raises(ReplayError, match="damaged"):
                Track.from_arrays({**arrays, name: value})
        with pytest.raises(ReplayError, match=f"{name} is missing"):
            Track.from_arrays({key: value for key, value in arrays.items() if key != name})
