"""The order and direction of a maze's edges on the linear axis."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from .graphs import Graph, unit

_GAP_CM = 15.0


def laid_out(graph: Graph) -> Graph:
    """The stem first, then each arm outwards from its junction. Nodes count in that order."""
    chains = graph.chains()
    ways = [way for chain in chains for way in (chain, chain[::-1])]
    order, waiting = [], [_first(graph, ways)]
    while waiting:
        if (way := waiting.pop()) not in ways:
            continue
        order.append(way)
        ways = [other for other in ways if other not in (way, way[::-1])]
        for node in (way[0], way[-1]):
            waiting += _in_turn(graph, [other for other in ways if other[0] == node], way)[::-1]
    nodes = list(dict.fromkeys(node for way in order for node in way))
    edges = [(nodes.index(a), nodes.index(b)) for way in order for a, b in pairwise(way)]
    return Graph(graph.nodes[nodes], np.array(edges))


def gaps_cm(edges: NDArray[np.int64]) -> list[float]:
    """A gap after each edge at whose end the next does not start."""
    return (_GAP_CM * (edges[1:, 0] != edges[:-1, 1])).tolist()


def _first(graph: Graph, ways: list[list[int]]) -> list[int]:
    degrees = graph.degrees
    if (degrees == 2).all():  # anticlockwise from the lowest x
        x, y = graph.nodes[ways[0]].T
        ring = ways[int(x[:-1] @ y[1:] < y[:-1] @ x[1:])]
        start = int(graph.nodes[ring, 0].argmin())
        ways[:] = [ring[start:-1] + ring[: start + 1]]
        return ways[0]
    if np.sum(degrees > 2) == 1 and degrees.max() > 3:  # outwards from a hub
        outwards = [way for way in ways if degrees[way[0]] > 2]
        return min(
            outwards, key=lambda way: (_bearing(graph, way) + np.pi / len(ways)) % (2 * np.pi)
        )
    inwards = [way for way in ways if degrees[way[0]] == 1] or ways
    return min(inwards, key=lambda way: _lopsidedness(graph, way, ways) + _descent(graph, way))


def _bearing(graph: Graph, way: list[int]) -> float:
    x, y = graph.nodes[way[1]] - graph.nodes[way[0]]
    return float(np.arctan2(y, x))


def _turn(graph: Graph, way: list[int], onward: list[int]) -> float:
    """From -π to π; positive to the left, with y upwards."""
    return (_bearing(graph, onward) - _bearing(graph, way[-2:]) + np.pi) % (2 * np.pi) - np.pi


def _lopsidedness(graph: Graph, way: list[int], ways: list[list[int]]) -> float:
    """0 for a stem, which ends at a choice between mirror images."""
    onward = [other for other in ways if other[0] == way[-1] and other != way[::-1]]
    if not onward:
        return 0.0
    lengths = [graph.length_of(other) for other in onward]
    turns = sum(_turn(graph, way, other) for other in onward)
    return float(np.ptp(lengths) / max(lengths) + abs(turns) / np.pi)


def _descent(graph: Graph, way: list[int]) -> float:
    """Settles a draw, for the way that leads to a higher x, or a higher y if it is steep."""
    heading = unit(graph.nodes[way[-1]] - graph.nodes[way[0]])
    return -0.1 * float(heading[abs(heading).argmax()])


def _in_turn(graph: Graph, onward: list[list[int]], after: list[int]) -> list[list[int]]:
    """Two arms by their x, or their y if they differ more in that; more arms anticlockwise."""
    if len(onward) == 2:
        places = np.array([graph.nodes[way[1:]].mean(axis=0) for way in onward])
        return [onward[i] for i in places[:, np.ptp(places, axis=0).argmax()].argsort()]
    return sorted(
        onward, key=lambda way: (_bearing(graph, way) - _bearing(graph, after)) % (2 * np.pi)
    )
