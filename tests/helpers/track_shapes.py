"""Small mazes for tests. Some edges point against their neighbours on purpose."""

import numpy as np

from oe_replay_plugin._config.rig import TrackConfig
from oe_replay_plugin._model.track import Track


def _graph(nodes_cm, edges, spacing_cm=0.0):
    return TrackConfig(shape="graph", nodes_cm=nodes_cm, edges=edges, edge_spacing_cm=spacing_cm)


def _round(count, radius_cm):
    angles = 2 * np.pi * np.arange(count) / count
    return (radius_cm * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()


W = _graph(
    [(0, 90), (40, 90), (80, 90), (0, 0), (40, 0), (80, 0)],
    [(1, 4), (4, 3), (3, 0), (4, 5), (5, 2)],
    (15, 0, 15, 0),
)
GRAPHS = {
    "w": W,
    "t": _graph([(0, 0), (0, 100), (-44, 100), (50, 100)], [(0, 1), (2, 1), (1, 3)], 10),
    "circle": _graph(_round(12, 50), [(i, (i + 1) % 12) for i in range(12)]),
    "radial": _graph([*_round(8, 60), (0, 0)], [(8, i) for i in range(8)], 5),
    "bent": _graph([(0, 0), (100, 0), (101, 1), (101, 98)], [(0, 1), (1, 2), (3, 2)], 7),
}


def square_grid(side):
    return Track.grid(np.argwhere(np.ones((side, side))), 6)


def ring_grid():
    """The rim of a 7 by 7 grid."""
    return Track.grid(np.argwhere(np.pad(np.zeros((5, 5)), 1, constant_values=1)), 6)
