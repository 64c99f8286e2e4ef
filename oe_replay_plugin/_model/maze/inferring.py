"""The steps from positions to a graph, and whether to believe it."""

import numpy as np
from numpy.typing import NDArray
from scipy import spatial

from oe_replay_plugin._model.survey import passes, travelled

from .graphs import Graph
from .layout import laid_out
from .ridges import SHORTEST_ARM_CM, ridge_graph
from .runs import STEP_CM, Steps, even_steps
from .straightening import following, straightened, with_full_arms

_USUAL_SIZES_CM = (100.0, 600.0)
_SMALLEST_SCALE = 0.3
_MOST_STEPS = 6000
_LEAST_FOLLOWING = 0.55  # of the runs go along an edge
_LEAST_PASSES = 1.8  # any path that is taken only once looks like a maze
_PATCH_CM = 6.0


def infer_graph(position: NDArray[np.floating]) -> Graph | None:
    """The maze in (frames, 2) positions, in cm. None for an open field, or too little running."""
    path = travelled(position)
    centre, scale = _centre_and_scale(passes(path))
    steps = even_steps(path - centre, scale)
    steps = steps.where(np.linalg.norm(steps.places, axis=1) < 1.5 * _USUAL_SIZES_CM[1])
    runs = steps.where(steps.running)
    if not len(runs.places) or (ridges := ridge_graph(steps)) is None:
        return None
    some = _some(runs)
    graph = straightened(ridges, some)
    if not len(graph.edges):
        return None
    graph = with_full_arms(graph, _some(steps, 5 * _MOST_STEPS).places)
    share = _following(graph, some)
    if (
        graph.lengths.min() < STEP_CM
        or share < _LEAST_FOLLOWING
        or share * len(runs.places) * STEP_CM < _LEAST_PASSES * graph.lengths.sum()
        or _roams_between(graph, steps)
    ):
        return None
    return laid_out(Graph(np.round(centre + scale * graph.nodes, 1), graph.edges))


def _centre_and_scale(places: NDArray[np.float64]) -> tuple[NDArray[np.float64], float]:
    angles = np.radians(np.arange(0, 180, 15))
    offsets = places[:: len(places) // 50_000 + 1] @ np.array([np.cos(angles), np.sin(angles)])
    size_cm = np.ptp(np.percentile(offsets, [1, 99], axis=0), axis=0).max()
    scale = max(size_cm / np.clip(size_cm, *_USUAL_SIZES_CM), _SMALLEST_SCALE)
    return np.median(places, axis=0), float(scale)


def _some(steps: Steps, most: int = _MOST_STEPS) -> Steps:
    """At most so many, spread by the golden ratio so as not to fall in step with laps."""
    count = len(steps.places)
    return steps.where(np.arange(count) * 0.6180339887 % 1 < most / count)


def _following(graph: Graph, runs: Steps) -> float:
    """The share of the runs that go along an edge."""
    along = following(graph, runs)[2]
    return along.sum() / max(len(along), 1)


def _roams_between(graph: Graph, steps: Steps) -> bool:
    """Whether the floor between the edges is walked on, as in a field whose walls are favoured."""
    try:
        outline = spatial.Delaunay(graph.nodes)
    except spatial.QhullError:  # the nodes are in line
        return False
    limits = zip(graph.nodes.min(axis=0), graph.nodes.max(axis=0), strict=True)
    floor = np.stack(np.meshgrid(*(np.arange(*ends, _PATCH_CM) for ends in limits)), 2)
    floor = floor.reshape(-1, 2)[outline.find_simplex(floor).ravel() >= 0]
    between = floor[graph.nearest(floor)[2] > SHORTEST_ARM_CM]
    if len(between) <= 0.05 * len(floor):
        return False
    return bool(np.mean(spatial.KDTree(steps.places).query(between)[0] < _PATCH_CM / 2) > 0.5)
