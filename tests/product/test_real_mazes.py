"""The track finder and the tracker on real trajectories, and the helpers that load them."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
import track_linearization
from scipy import ndimage

from oe_replay_plugin._config.rig import TrackConfig
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._model.track import build_track, find_track
from tests.helpers.real_tracks import bayesian_decoding_error, load_maze, needs_mazes
from tests.helpers.track_shapes import errors_cm

pytestmark = needs_mazes


@pytest.fixture(params=["linear-track", "w-maze"])
def maze(request):
    return load_maze(request.param)


def running_frames(maze):
    times = maze.position_times
    return np.any([(times > start) & (times < stop) for start, stop in maze.runs], axis=0)


@pytest.mark.parametrize("stretch", [(0, 1e9), (4400, 4600), (4900, 5378), (5100, 6000)])
def test_the_linear_track_is_found_from_any_part_of_the_session(stretch):
    track = load_maze("linear-track").track(stretch)
    np.testing.assert_allclose(track.nodes_cm, [(41, 42), (143, 120)], atol=4)  # read off a plot


def test_the_w_is_not_taken_for_a_straight_track():
    with pytest.raises(ReplayError, match="not those of a straight track"):
        build_track(TrackConfig(), load_maze("w-maze").position)


@pytest.mark.parametrize("stretch", [(0, 1e9), (4400, 4600), (4900, 5378), (5100, 6000)])
def test_head_swings_and_carrying_do_not_make_a_maze_of_the_linear_track(stretch):
    maze = load_maze("linear-track")
    position = maze.position[slice(*np.searchsorted(maze.position_times, stretch))]
    track, warnings = find_track(TrackConfig(), position)
    np.testing.assert_equal(track.to_arrays(), maze.track(stretch).to_arrays())
    assert not warnings


@pytest.mark.parametrize(
    "stretch", [(104, 1186), (2217, 3419), (0, 1e9), (2517, 2817), (2817, 3117), (3117, 3417)]
)
def test_the_w_is_inferred_although_head_swings_from_its_arms_touch(stretch):
    maze = load_maze("w-maze")
    position = maze.position[slice(*np.searchsorted(maze.position_times, stretch))]
    track, true = find_track(TrackConfig(), position)[0], maze.track(stretch)
    np.testing.assert_allclose(track.nodes_cm[track.edges], true.nodes_cm[true.edges], atol=7)
    assert errors_cm(track, true)[1].mean() < 4


def test_linear_position_agrees_with_track_linearization(maze):
    track, frames = maze.track(maze.runs[0]), running_frames(maze)
    ours = maze.follow(track, maze.position_times[frames]).linear_cm
    edges = [tuple(edge) for edge in track.edges.tolist()]
    theirs = track_linearization.get_linearized_position(
        maze.position[frames],
        track_linearization.make_track_graph(track.nodes_cm, edges),
        edges,
        np.array(maze.track_config.edge_spacing_cm).tolist(),
    ).linear_position
    assert np.isclose(ours, theirs).mean() > 0.99


def test_the_animal_never_hops_between_the_arms_of_the_w():
    maze = load_maze("w-maze")
    track = maze.track(maze.runs[0])
    for run in maze.runs:
        bins = maze.follow(track, np.arange(*run, 1 / 60)).bin
        edges = track.bin_edge[bins[bins >= 0]]
        assert set(edges) == set(range(5))
        assert all(set(track.edges[a]) & set(track.edges[b]) for a, b in set(pairwise(edges)))


def test_the_frozen_rests_are_unknown_and_the_runs_known(maze):
    for start, stop in maze.rests:
        assert not maze.follow(None, np.arange(start + 10, stop, 0.1)).known.any()
    for start, stop in maze.runs:
        assert maze.follow(None, np.arange(start, stop, 0.1)).known.mean() > 0.99


def test_speed_follows_an_offline_estimate_with_a_short_lag(maze):
    offline = 60 * np.hypot(*ndimage.gaussian_filter1d(maze.position, 6, axis=0, order=1).T)
    ours = maze.follow(None, maze.position_times).speed_cm_s
    frames = np.flatnonzero(running_frames(maze) & np.isfinite(ours))
    errors = [np.abs(offline[frames - lag] - ours[frames]).mean() for lag in range(20)]
    assert 0.1 <= np.argmin(errors) / 60 <= 0.15
    assert min(errors) < 1.5
    still = ndimage.maximum_filter1d(offline, 61)[frames] < 3
    assert np.mean(ours[frames][still] < 4) > 0.99


def test_features_hold_every_spike_with_seeded_marks():
    maze = load_maze("linear-track")
    features = maze.features(1)
    assert len(features.spike_times) == sum(map(len, maze.units))
    assert np.all(np.diff(features.spike_times) >= 0)
    np.testing.assert_array_equal(features.spike_marks, maze.features(1).spike_marks)
    alone = next(t for t in maze.tetrodes if np.sum(maze.tetrodes == t) == 1)
    scatter = features.spike_marks[features.spike_electrodes == alone].std(axis=0)
    np.testing.assert_allclose(scatter, 15, rtol=0.1)


def test_the_plain_decoder_beats_itself_on_shifted_spikes(maze):
    shifted = replace(maze, units=tuple(unit + 100 for unit in maze.units))
    real, chance = (np.median(bayesian_decoding_error(m, *m.halves)) for m in (maze, shifted))
    assert real < chance / 2
