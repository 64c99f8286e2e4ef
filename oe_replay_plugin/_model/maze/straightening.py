"""From winding ridges to few straight edges that lie where the animal ran."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import spatial

from .graphs import Graph, off_chord, unit
from .ridges import SHORTEST_ARM_CM
from .runs import JOURNEY_CM, STEP_CM, Steps

_BEND_CM = 4.5  # a smaller departure from a straight edge gets no corner
_HUB_CM = 26.0  # junctions closer than this are one, as on a radial maze's platform
_LANE_CM = 5.0
_END_SHARE = 0.1  # of an arm's passes must reach a place for the arm to go on to it
_ON_EDGE_CM, _ALONG_EDGE = 8.0, np.cos(np.radians(30))
_LEAST_FOLLOWING = 0.5  # of the runs beside a dead end go along it
_LEAST_TRAFFIC = 0.15  # of a usual edge's; a short dead end with less must be followed better
_ROUNDS = 4


def straightened(ridges: Graph, runs: Steps) -> Graph:
    """Nodes only at junctions, corners and ends."""
    corners = (_corners(ridges.nodes, chain) for chain in ridges.chains())
    graph = Graph.tidy(ridges.nodes, [edge for chain in corners for edge in pairwise(chain)])
    while len(graph.edges):
        while (joined := _with_one_hub(graph)) is not None:
            graph = joined
        if not len(graph.edges):
            break
        graph = _fitted(graph, runs)
        simpler = _with_one_corner_less(graph) or _with_one_hub(graph) or _pruned(graph, runs)
        if simpler is None:
            break
        graph = simpler
    return graph


def following(graph: Graph, runs: Steps) -> tuple[NDArray, NDArray, NDArray]:
    """Of each run's step away from the nodes: its edge, its distance, and if it goes along it."""
    runs = runs.where(spatial.KDTree(graph.nodes).query(runs.places)[0] > _ON_EDGE_CM)
    edge, _, distance = graph.nearest(runs.places)
    along = abs((graph.directions[edge] * runs.headings).sum(axis=1)) > _ALONG_EDGE
    return edge, distance, along & (distance < _ON_EDGE_CM)


def with_full_arms(graph: Graph, places: NDArray[np.float64]) -> Graph:
    """Each dead end moved to where the path ends, since runs stop short of the wells."""
    nodes, nearest = graph.nodes.copy(), graph.nearest(places)[0]
    for end in np.flatnonzero(graph.degrees == 1):
        start, edge = graph.nodes[graph.neighbours(end)[0]], (graph.edges == end).any(1).argmax()
        length, axis = graph.lengths[edge], unit(graph.nodes[end] - start)
        along, across = ((places[nearest == edge] - start) @ np.c_[axis, axis[::-1] * (-1, 1)]).T
        marks = np.arange(length / 2, length + 2 * SHORTEST_ARM_CM, 2 * STEP_CM)
        along = along[abs(across) < 2 * _LANE_CM]
        counts = np.histogram(along, marks)[0]
        usual = np.median(counts[: max(1, np.sum(marks < length) - 1)])
        beyond = (counts <= _END_SHARE * usual) & (marks[1:] > length - 2 * STEP_CM)
        limit = marks[1:][beyond][0] if beyond.any() else marks[-1]
        last = along[(along < limit) & (along > max(limit - 8 * STEP_CM, length / 2))]
        if len(last):
            nodes[end] = start + axis * (np.quantile(last, 0.97) + STEP_CM / 2)
    return Graph(nodes, graph.edges)


def _corners(nodes: NDArray[np.float64], chain: list[int]) -> list[int]:
    """Those of a chain that are kept by the method of Douglas and Peucker."""
    away = off_chord(nodes[chain])
    if away.max() <= _BEND_CM:
        return [chain[0], chain[-1]]
    corner = int(away.argmax())
    return _corners(nodes, chain[: corner + 1]) + _corners(nodes, chain[corner:])[1:]


def _fitted(graph: Graph, runs: Steps) -> Graph:
    """Robust least squares of the runs' distances across their edges.

    Runs that cut a corner count for little, so that a node is where its edges' lines meet.
    """
    size = graph.nodes.size
    for _ in range(_ROUNDS):
        edge, share, distance = graph.nearest(runs.places)
        directions, ends = graph.directions[edge], graph.edges[edge]
        weights = (directions * runs.headings).sum(1) ** 8 / (1 + (distance / _LANE_CM) ** 2) ** 2
        weights *= (share > 0) & (share < 1)
        # An arm that is seldom taken has as much say as a busy one.
        weights *= (graph.lengths / (np.bincount(edge, weights, len(graph.edges)) + 1))[edge]
        normals = directions[:, ::-1] * (-1, 1)
        across = ((runs.places - graph.nodes[ends[:, 0]]) * normals).sum(1)
        slopes = np.hstack([(1 - share[:, None]) * normals, share[:, None] * normals])
        columns = 2 * ends.repeat(2, axis=1) + (0, 1, 0, 1)
        products = weights[:, None, None] * slopes[:, :, None] * slopes[:, None]
        cells = size * columns[:, :, None] + columns[:, None]
        curvature = np.bincount(cells.ravel(), products.ravel(), size**2).reshape(size, size)
        pull = np.bincount(columns.ravel(), ((weights * across)[:, None] * slopes).ravel(), size)
        moves = np.linalg.solve(curvature + 2 * np.eye(size), pull)
        graph = Graph(graph.nodes + moves.reshape(-1, 2), graph.edges)
    return graph


def _with_one_hub(graph: Graph) -> Graph | None:
    """The two nearest junctions as one, if they are close."""
    degrees = graph.degrees
    between = [chain for chain in graph.chains() if degrees[[chain[0], chain[-1]]].min() > 2]
    chain = min(between, key=graph.length_of, default=None)
    if chain is None or graph.length_of(chain) >= _HUB_CM:
        return None
    place = np.average(graph.nodes[chain], axis=0, weights=degrees[chain] - 2)
    return _merged(graph, chain, place)


def _with_one_corner_less(graph: Graph) -> Graph | None:
    """Without the slightest corner, or the one nearest to another node, if either is needless."""
    degrees, lengths = graph.degrees, graph.lengths
    if len(graph.edges) == 3 and (degrees == 2).all():
        return None
    bends = {
        node: _least_height(graph.nodes[[node, *graph.neighbours(node)]])
        for node in np.flatnonzero(degrees == 2).tolist()
    }
    if bends and bends[node := min(bends, key=bends.__getitem__)] < _BEND_CM:
        other = int(graph.neighbours(node)[0])
        return _merged(graph, [other, node], graph.nodes[other])
    lengths[(degrees[graph.edges] != 2).all(axis=1)] = np.inf
    if lengths.min() >= SHORTEST_ARM_CM:
        return None
    pair = graph.edges[lengths.argmin()]
    kept = pair if (degrees[pair] == 2).all() else pair[degrees[pair] != 2]
    return _merged(graph, pair.tolist(), graph.nodes[kept].mean(axis=0))


def _least_height(triangle: NDArray[np.float64]) -> float:
    """Small for a corner that is nearly straight, and for one that doubles back."""
    sides = triangle - np.roll(triangle, 1, axis=0)
    return abs(np.linalg.det(sides[:2])) / max(np.linalg.norm(sides, axis=1).max(), 1e-9)


def _pruned(graph: Graph, runs: Steps) -> Graph | None:
    """Without the dead end that runs follow least, if it is only a platform, or a short stray."""
    edge, distance, along = following(graph, runs)
    beside = np.bincount(edge, distance < SHORTEST_ARM_CM, len(graph.edges))
    followed = np.bincount(edge, along, len(graph.edges))
    shares, traffic = followed / np.maximum(beside, 1), followed / graph.lengths
    shares[(graph.lengths < JOURNEY_CM) & (traffic < _LEAST_TRAFFIC * np.median(traffic))] -= 0.25
    shares[(graph.degrees[graph.edges] > 1).all(axis=1)] = 1
    if shares.min() >= _LEAST_FOLLOWING:
        return None
    return Graph.tidy(graph.nodes, np.delete(graph.edges, shares.argmin(), axis=0))


def _merged(graph: Graph, group: list[int], place: NDArray[np.float64]) -> Graph:
    nodes = graph.nodes.copy()
    nodes[group[0]] = place
    return Graph.tidy(nodes, np.where(np.isin(graph.edges, group), group[0], graph.edges))
