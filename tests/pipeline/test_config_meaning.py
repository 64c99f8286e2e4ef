"""A config means what it meant at `fit`, or is refused."""

from dataclasses import replace

import numpy as np
import pytest

from oe_replay_plugin import Decoder, Pipeline, ReplayError
from oe_replay_plugin._config import override, parse_config
from oe_replay_plugin._model.track import Track
from oe_replay_plugin._pipeline.matching import inherit
from tests.helpers.rule_rig import MODEL, RATE, TABLES

NODES, EDGES = [[0, 0], [0, 40], [-30, 40], [30, 40]], [[0, 1], [1, 2], [1, 3]]
TRACK = {"shape": "graph", "nodes_cm": NODES, "edges": EDGES}
T_MAZE = replace(MODEL, track=Track.graph(NODES, EDGES, 5.0), config={"track": TRACK})


def places(region, **track):
    """(bins, 2) those that a rule on this region accepts."""
    tables = {"track": TRACK | track, "regions": [{"name": "r"} | region]}
    config = parse_config(tables | {"rules": [{"region": "r"}]})
    assert inherit(inherit(config, T_MAZE), T_MAZE) == inherit(config, T_MAZE)
    return T_MAZE.track.centres_cm[Decoder(T_MAZE, config).core.rules.region[0] > 0]


@pytest.mark.parametrize("seed", range(8))
def test_a_region_is_the_same_arm_however_the_edges_and_nodes_are_listed(seed):
    rng = np.random.default_rng(seed)
    nodes, order = rng.permutation(4), rng.permutation(3)
    edges = rng.permuted(np.argsort(nodes)[np.array(EDGES)[order]], axis=1)
    track = {"nodes_cm": np.array(NODES)[nodes].tolist(), "edges": edges.tolist()}
    left = places({"edges": [order.tolist().index(1)]}, **track)
    assert len(left) == 6 and (left[:, 0] < 0).all()


@pytest.mark.parametrize(
    ("region", "track", "words"),
    [
        ({"linear_cm": [45, 65]}, {"edges": [[0, 1], [1, 3], [1, 2]]}, "linear axis"),
        ({"linear_cm": [45, 65]}, {"edge_spacing_cm": 15}, "linear axis"),
        ({"edges": [1]}, {"nodes_cm": [[0, 0], [0, 40], [-30, 70], [30, 40]]}, "does not have"),
        ({"edges": [0]}, {"shape": "line", "nodes_cm": [], "edges": []}, "another shape"),
    ],
)
def test_a_region_that_the_models_track_does_not_have_is_refused(region, track, words):
    with pytest.raises(ReplayError, match=words):
        places(region, **track)
    assert len(places({"box_cm": [-40, 30, -1, 50]}, **track)) == 6


@pytest.mark.parametrize(
    ("possible", "impossible"),
    [
        ({"min_electrodes": 4}, {"min_electrodes": 5}),
        ({"min_distance_cm": 95}, {"min_distance_cm": 96}),
        ({"min_distance_cm": 60, "zone": "low"}, {"region": "low"}),
    ],
)
def test_a_rule_that_can_never_fire_is_refused(possible, impossible):
    Pipeline(MODEL, parse_config(TABLES | {"rules": [possible]}), RATE, 8)
    with pytest.raises(ReplayError, match="can never fire"):
        Pipeline(MODEL, parse_config(TABLES | {"rules": [possible | impossible]}), RATE, 8)


def test_a_model_from_another_probe_is_refused(fitted):
    names, tetrodes = list(fitted.recording.channel_names), fitted.config.channels.electrodes
    stereotrodes = override(
        fitted.config, channels={"electrodes": np.reshape(tetrodes, (-1, 2)).tolist()}
    )
    for config, channels in (
        (fitted.config, names[4:]),
        (fitted.config, [name.replace("CH", "AP") for name in names]),
        (stereotrodes, names),
        (override(fitted.config, channels={"electrodes": tetrodes[::-1]}), names),
    ):
        with pytest.raises(ReplayError, match="the model was fitted with"):
            Pipeline(fitted.model, config, 30_000, channels)


def test_a_live_rule_that_needs_a_position_which_nothing_gives_is_refused():
    config = parse_config(TABLES | {"position": {}, "rules": [{"max_speed_cm_s": 4}]})
    Pipeline(MODEL, config, RATE, 8)  # offline, a position file may give it
    with pytest.raises(ReplayError, match="gets no position"):
        Pipeline(MODEL, config, RATE, 8, share=lambda layout: None)
