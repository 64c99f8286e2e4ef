"""Small mazes for tests. Some edges point against their neighbours on purpose."""

from itertools import pairwise

import numpy as np
from scipy import ndimage
from scipy.spatial import distance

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


def _chain(*nodes):
    return list(pairwise(nodes))


_FRAME = [(0, 100), (50, 100), (100, 100), (0, 0), (50, 0), (100, 0)]
# True graphs for `explore`.
MAZES = {
    "line": _graph([(0, 0), (150, 0)], [(0, 1)]),
    "l": _graph([(0, 0), (120, 0), (120, 70)], _chain(0, 1, 2)),
    "u": _graph([(0, 100), (0, 0), (50, 0), (50, 100)], _chain(0, 1, 2, 3)),
    "y": _graph([(0, -40), (0, 0), (-96, 72), (96, 72)], [(0, 1), (1, 2), (1, 3)]),
    "small y": _graph([(0, -35), (0, 0), (-30, 18), (30, 18)], [(0, 1), (1, 2), (1, 3)]),
    "t": _graph([(0, 0), (0, 100), (-50, 100), (50, 100)], [(0, 1), (1, 2), (1, 3)]),
    "long t": _graph([(0, 0), (0, 250), (-30, 250), (30, 250)], [(0, 1), (1, 2), (1, 3)]),
    "w": W,
    "plus": _graph([*_round(4, 60), (0, 0)], [(4, i) for i in range(4)]),
    "radial": _graph([*_round(8, 80), (0, 0)], [(8, i) for i in range(8)]),
    "h": _graph(
        [(0, -50), (0, 0), (0, 50), (70, 0), (70, -50), (70, 50)],
        [(0, 1), (1, 2), (1, 3), (3, 4), (3, 5)],
    ),
    "square": _graph([(0, 0), (90, 0), (90, 90), (0, 90)], _chain(0, 1, 2, 3, 0)),
    "circle": _graph(_round(48, 50), _chain(*range(48), 0)),
    "figure 8": _graph(_FRAME, _chain(4, 1, 0, 3, 4) + _chain(1, 2, 5, 4)),
}


def explore(maze, seconds, seed, rate_hz=30, favour=None):
    """(frames, 2) an animal that runs from node to node and turns round only at dead ends.

    It cuts corners and sways, and at a dead end it sits and swings its head. `favour` weighs each
    node as the next to run to.
    """
    rng, nodes = np.random.default_rng(seed), np.array(maze.nodes_cm, float)
    size = min(1, np.ptp(nodes, axis=0).max() / 100)
    onward = [[a + b - n for a, b in maze.edges if n in (a, b)] for n in range(len(nodes))]
    favour = np.ones(len(nodes)) if favour is None else np.array(favour, float)
    (before, here), parts, count = maze.edges[0], [], round(seconds * rate_hz)
    speed_cm_s = 40 * size
    while sum(map(len, parts)) < count:
        way = nodes[here] - nodes[before]
        speed_cm_s = np.clip(speed_cm_s * rng.uniform(0.8, 1.25), 20 * size, 70 * size)
        frames = max(1, round(np.linalg.norm(way) / speed_cm_s * rate_hz))
        parts.append(np.linspace(nodes[before], nodes[here], frames, endpoint=False))
        choices = [node for node in onward[here] if node != before]
        if not choices:
            ahead = way / np.linalg.norm(way) * size * rng.uniform(6, 11)
            aside = ahead[::-1] * (-1, 1) * rng.choice([-1, 1])
            turn = np.linspace(0, 2 * np.pi, 2 * rate_hz)[:, None]
            parts.append(np.tile(nodes[here], (round(rng.exponential(4) * rate_hz), 1)))
            parts.append(nodes[here] + np.sin(turn) * aside + (np.cos(turn) - 1) * ahead)
            choices = [before]
        before, here = here, rng.choice(choices, p=favour[choices] / favour[choices].sum())
    path = ndimage.gaussian_filter1d(np.vstack(parts)[:count], 0.15 * rate_hz, axis=0)
    sway = ndimage.gaussian_filter1d(rng.normal(size=path.shape), 0.5 * rate_hz, axis=0)
    return path + 1.5 * size * sway / sway.std() + rng.normal(0, 0.3, path.shape)


def forage(side_cm, seconds, seed, at_walls=0.0, rate_hz=30):
    """(frames, 2) in a square field. `at_walls` is the share of time in laps along the walls."""
    rng, count = np.random.default_rng(seed), round(seconds * (1 - at_walls) * rate_hz)
    velocity = ndimage.gaussian_filter1d(rng.normal(size=(count, 2)), 0.7 * rate_hz, axis=0)
    walk = np.cumsum(12 * velocity / velocity.std() / rate_hz, axis=0)
    position = abs((walk + side_cm / 2) % (2 * side_cm) - side_cm)
    if at_walls:
        laps = explore(MAZES["square"], seconds * at_walls, seed, rate_hz)
        position = np.vstack([position, 3 + laps * (side_cm - 6) / 90])
    return position + rng.normal(0, 0.3, position.shape)


def turned(points, degrees):
    """About the origin, and then moved well away from it."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.asarray(points) @ np.array([(cos, sin), (-sin, cos)]) + (300, 200)


def with_faults(position, seed):
    """Lost frames and stretches, jumps, a reflection, and as long again of sitting in one place."""
    rng, position = np.random.default_rng(seed), position.copy()
    count, (low, high) = len(position), np.percentile(position, [0, 100], axis=0)
    sitting = position[count // 2] + rng.normal(0, 0.7, position.shape)
    for start in rng.integers(count, size=count // 600):
        position[start : start + rng.integers(30)] = np.nan
    for start in rng.integers(count, size=count // 1000):
        position[start : start + rng.integers(20)] = high + 40
    position[rng.random(count) < 0.05] = np.nan
    jumps = rng.random(count) < 0.01
    position[jumps] = rng.uniform(low - 100, high + 100, (jumps.sum(), 2))
    return np.insert(position, count // 2, sitting, axis=0)


def branching(track):
    """The number of edges at each junction and end, which with the loops is the topology."""
    degrees = np.bincount(track.edges.ravel())
    return sorted(degrees[degrees != 2].tolist()), len(track.edges) - len(degrees) + 1


def errors_cm(found, true):
    """How far each true junction and end is from a found one, and the errors of all distances."""
    ends = [t.nodes_cm[np.bincount(t.edges.ravel()) != 2] for t in (true, found)]
    nodes = distance.cdist(*ends).min(axis=1) if all(map(len, ends)) else np.zeros(1)
    same = distance.cdist(true.centres_cm, found.centres_cm).argmin(axis=1)
    return nodes, abs(found.distances_cm[np.ix_(same, same)] - true.distances_cm)
