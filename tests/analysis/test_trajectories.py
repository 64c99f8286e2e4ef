"""Trajectories of runs that are planted in spikes, on graphs and on a grid."""

from dataclasses import replace

import numpy as np
import pytest

from oe_replay_plugin._analysis.decoding.decode import decode
from oe_replay_plugin._analysis.decoding.trajectories import describe_paths
from oe_replay_plugin._config import parse_config
from oe_replay_plugin._features import Features
from oe_replay_plugin._model.marks import MarkIntensity, SpikeModel
from oe_replay_plugin._model.replay_model import Model, Switching
from oe_replay_plugin._model.track import build_track
from tests.helpers.track_shapes import GRAPHS, square_grid

RATE_HZ, FIRST, STEPS = 1500, 300, 120
UNBROKEN = {"events": {"release": 0.01}}  # a pause in the spikes does not split the event


def graph(name):
    return build_track(GRAPHS[name], np.zeros((0, 2)))


def planted(track, columns, seed=0):
    """A model with one cell for each bin, and its spikes at rest and during these rate columns."""
    bins, rng = track.n_bins, np.random.default_rng(seed)
    fields = np.exp(-0.5 * (track.distances_cm / 6) ** 2)
    placeless = np.tile([100, 20, 600], (bins, 1)) / bins
    rates = np.hstack([600 * fields / fields.sum(0), placeless]).astype(np.float32)
    centres = 8.0 * np.arange(bins)[:, None]
    marks = MarkIntensity(0, (0,), np.eye(1), centres, np.ones(bins), rates)
    spikes = replace(
        SpikeModel.published((marks,), 0.5),
        entry=np.array([[0, 0, 1, 0], [0.5, 0, 0, 0.5]]),
        speeds_cm_s=(500.0, 1000.0),
    )
    switching = Switching.published(3e-4, 0.99)
    model = Model(RATE_HZ, switching, None, spikes, track, electrodes=(0,), mark_dimensions=1)
    content = np.full(900, bins + 1)
    content[FIRST : FIRST + len(columns)] = columns
    steps, cells = np.nonzero(rng.poisson(rates.T[content] / RATE_HZ))
    return model, Features(
        spike_times=steps / RATE_HZ,
        spike_electrodes=np.zeros(len(steps), np.int64),
        spike_marks=centres[cells] + rng.normal(size=(len(cells), 1)),
        position_times=np.array([0, 0.6]),
        position=np.full((2, 2), np.nan),
    )


def along(track, *corners_cm):
    """(STEPS,) the bins of a steady run through these points."""
    corners = np.array(corners_cm, float)
    reached = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    way = np.linspace(0, reached[-1], STEPS)
    points = np.column_stack([np.interp(way, reached, axis) for axis in corners.T])
    return np.linalg.norm(points[:, None] - track.centres_cm, axis=2).argmin(1), reached[-1]


@pytest.mark.parametrize(
    ("track", "corners_cm", "direction"),
    [
        (graph("w"), [(80, 80), (80, 20)], "down"),
        (graph("w"), [(40, 35), (40, 0), (75, 0)], "up"),  # jumps on the linear axis
        (graph("circle"), [(43, -25), (50, 0), (43, 25)], "up"),  # crosses the seam
        (square_grid(11), [(57, 9), (9, 57)], "towards -x+y"),
    ],
)
def test_a_planted_run_is_recovered(track, corners_cm, direction, tmp_path):
    bins, length_cm = along(track, *corners_cm)
    model, features = planted(track, bins)
    region = {"name": "low", "box_cm": [-99, -99, 99, 30]}
    config = parse_config(UNBROKEN | {"regions": [region]})
    (event,) = decode(features, model, config, tmp_path).events.itertuples()
    assert (event.kind, event.direction) == ("replay", direction) and event.p_place > 0.99
    assert np.hypot(*np.subtract((event.from_x_cm, event.from_y_cm), corners_cm[0])) < 12
    assert np.hypot(*np.subtract((event.to_x_cm, event.to_y_cm), corners_cm[-1])) < 12
    assert event.replay_speed_m_s == pytest.approx(length_cm / 100 * RATE_HZ / STEPS, rel=0.25)
    assert event.share_low == pytest.approx(np.mean(track.centres_cm[bins, 1] <= 30), abs=0.12)
    assert np.isnan(event.from_low_cm) == track.is_grid


def test_a_burst_has_no_place(tmp_path):
    track = graph("t")
    model, features = planted(track, [track.n_bins + 2] * STEPS)
    (event,) = decode(features, model, parse_config(UNBROKEN), tmp_path).events.itertuples()
    assert event.kind == "burst" and event.p_place < 0.1 and np.isnan(event.from_cm)


def test_intervals_hold_their_share_of_the_paths_and_other_runs_are_ignored():
    track, rng = graph("t"), np.random.default_rng(0)
    starts = rng.integers(0, 10, 2000)
    paths = np.full((2500, 60), -1)
    paths[:, :15] = 60
    paths[:2000, 20:41] = starts[:, None] + np.arange(21)
    found = describe_paths(paths, np.arange(60) >= 18, 0.001, track, {}, rng)
    width_cm = track.widths_cm[0]
    assert found["p_place"] == 0.8 and (found["direction"], found["heading_deg"]) == ("up", 90)
    assert found["from_low_cm"] == pytest.approx(0.5 * width_cm, abs=0.4)
    assert found["to_high_cm"] == pytest.approx(29.5 * width_cm, abs=0.4)
    assert found["replay_speed_m_s"] == pytest.approx(10 * width_cm)
