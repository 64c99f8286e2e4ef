"""The lines along which runs are densest, as a graph of small cells."""

from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse, spatial
from scipy.sparse import csgraph
from scipy.spatial import distance

from .graphs import Graph
from .runs import STEP_CM, Steps

SHORTEST_ARM_CM = 20.0  # a rat's head gets nearly this far from the track when it turns
_CELL_CM = 2.0
_BLUR_CM = 3.0
_LEAST_PASSES = 1.3  # more than one, as when the animal is carried
_LEAST_SHARE = 0.04  # of the passes through a usual part of the maze
_NEAR_CM, _MOST_LINKS_TRIED, _STRETCH_CELLS = 8.0, 20, 28
_SHORTEST_LOOP_CM = 170.0  # longer than the rim of a pedestal
_MOST_BRANCHES = 40


def ridge_graph(steps: Steps) -> Graph | None:
    """None if the runs make no line, or too many for a maze."""
    cells, passes, crest = _busy_cells(steps.places[steps.running])
    if not crest.any():
        return None
    pairs = spatial.KDTree(cells).query_pairs(1.5 * _CELL_CM, output_type="ndarray")
    lengths = np.linalg.norm(cells[pairs[:, 0]] - cells[pairs[:, 1]], axis=1)
    ways = _matrix(pairs, lengths, len(cells))
    efforts = _matrix(pairs, lengths * (passes[pairs] ** -1.5).mean(axis=1), len(cells))

    def farthest(sources: list[int], among: NDArray[np.bool_]) -> int:
        way = csgraph.dijkstra(ways, False, sources, min_only=True)
        return int(np.where(among, way, -1).argmax())

    ridge = [farthest([int(passes.argmax())], crest)]
    edges: list[tuple[int, int]] = []
    for _ in range(_MOST_BRANCHES):
        effort, previous, source = csgraph.dijkstra(efforts, False, ridge, True, min_only=True)
        apart = crest & (spatial.KDTree(cells[ridge]).query(cells)[0] > SHORTEST_ARM_CM)
        if apart.any():
            branch = _way_back(farthest(ridge, apart), previous)
        elif not edges:
            return None
        else:
            meeting = pairs[source[pairs[:, 0]] != source[pairs[:, 1]]]
            meeting = meeting[np.argsort(effort[meeting].sum(axis=1), kind="stable")]
            links = _short_cuts(Graph(cells, np.array(edges)), meeting, previous, source)
            tried = islice(links, _MOST_LINKS_TRIED)
            branch = next((link for link in tried if _is_taken(cells[link], steps.places)), [])
            if not branch:
                graph = _without_false_loops(Graph(cells, np.array(edges)), passes, steps.places)
                return _without_stubs(Graph.tidy(*graph))
        edges += pairwise(branch)
        ridge = sorted({*ridge, *branch})
    return None


def _busy_cells(places: NDArray[np.float64]) -> tuple[NDArray, NDArray, NDArray]:
    """The largest group of cells with runs: (cells, 2) centres, passes, and which are on crests."""
    corner = places.min(axis=0) - 3 * _BLUR_CM
    index = np.round((places - corner) / _CELL_CM).astype(np.int64)
    counts = np.zeros(index.max(axis=0) + round(3 * _BLUR_CM / _CELL_CM))
    np.add.at(counts, tuple(index.T), 1)
    one_pass = _CELL_CM**2 / STEP_CM / (np.sqrt(2 * np.pi) * _BLUR_CM)
    passes = ndimage.gaussian_filter(counts, _BLUR_CM / _CELL_CM, mode="constant") / one_pass
    usual = np.median(passes[tuple(index.T)])
    least = max(_LEAST_SHARE * usual, min(_LEAST_PASSES, usual / 4))
    groups = ndimage.label(passes > least, np.ones((3, 3)))[0]
    busy = groups == 1 + np.bincount(groups.ravel())[1:].argmax()
    crest = passes > 0.7 * ndimage.maximum_filter(passes, 5)
    crest &= passes > 0.3 * ndimage.maximum_filter(passes, 15)  # no head swing beside an arm
    return corner + _CELL_CM * np.argwhere(busy), passes[busy], crest[busy]


def _matrix(pairs: NDArray[np.int64], values: NDArray[np.float64], size: int) -> sparse.csr_array:
    return sparse.csr_array((values, pairs.T.astype(np.int32)), shape=(size, size))


def _way_back(cell: int, previous: NDArray[np.int32]) -> list[int]:
    way = [int(cell)]
    while previous[way[-1]] >= 0:
        way.append(int(previous[way[-1]]))
    return way


def _short_cuts(
    ridge: Graph, meeting: NDArray[np.int64], previous: NDArray[np.int32], source: NDArray[np.int32]
) -> Iterator[list[int]]:
    """The cells of each link between two parts of the ridge that would close a loop.

    Args:
        meeting: (pairs, 2) cells that touch but lead back to different places, the easiest first.
    """
    starts, row = np.unique(source[meeting[:, 0]], return_inverse=True)
    along = csgraph.dijkstra(_matrix(ridge.edges, ridge.lengths, len(ridge.nodes)), False, starts)
    detours = along[row, source[meeting[:, 1]]]
    seen = set()
    for pair in np.flatnonzero(detours > _SHORTEST_LOOP_CM * 2 / 3):
        if (ends := frozenset(source[meeting[pair]].tolist())) not in seen:
            seen.add(ends)
            first, last = (_way_back(cell, previous) for cell in meeting[pair])
            length = ridge.length_of(link := first[::-1] + last)
            if detours[pair] > max(2 * length, _SHORTEST_LOOP_CM - length):
                yield link


def _is_taken(link: NDArray[np.float64], places: NDArray[np.float64], times: int = 2) -> bool:
    """Whether the animal went from end to end. Head swings from two arms can touch, too."""
    at_first, at_last = (np.linalg.norm(places - end, axis=1) < _NEAR_CM for end in link[[0, -1]])
    visits = np.flatnonzero(at_first ^ at_last)
    crossings = 0
    for turn in np.flatnonzero(np.diff(at_first[visits])):
        way = places[visits[turn] : visits[turn + 1] + 1]
        if len(way) <= 4 * len(link) and distance.cdist(way, link).min(1).max() < 2 * _NEAR_CM:
            crossings += np.linalg.norm(np.diff(way, axis=0), axis=1).max() < 2 * STEP_CM
        if crossings == times:
            return True
    return False


def _without_false_loops(graph: Graph, passes: NDArray, places: NDArray[np.float64]) -> Graph:
    """Each loop cut at the thinnest place of a stretch that the animal never went through."""

    def parts(edges: NDArray[np.int64]) -> int:
        joined = _matrix(edges, np.ones(len(edges)), len(graph.nodes))
        return csgraph.connected_components(joined, directed=False)[0]

    for chain in graph.chains():
        starts = range(0, max(len(chain) - _STRETCH_CELLS, 0) + 1, 2)
        stretches = [chain[start : start + _STRETCH_CELLS] for start in starts]
        others = graph.edges[~np.isin(graph.edges, chain[:2]).all(axis=1)]
        if len(chain) < _STRETCH_CELLS / 2 or parts(others) > parts(graph.edges):
            continue
        inner = [c for s in stretches if not _is_taken(graph.nodes[s], places, 1) for c in s[1:-1]]
        if inner:
            cut = chain.index(inner[passes[inner].argmin()])
            lost = [chain[cut]]
            for rest in (chain[1:cut], chain[cut + 1 : -1]):
                lost += rest * (graph.length_of(rest) < 2 * SHORTEST_ARM_CM)
            graph = Graph(graph.nodes, graph.edges[~np.isin(graph.edges, lost).any(axis=1)])
    return graph


def _without_stubs(graph: Graph) -> Graph:
    """Without dead ends that are too short for arms, such as a link leaves beside it."""
    while True:
        degrees, chains = graph.degrees, graph.chains()
        ends = [chain for chain in chains if np.sum(degrees[[chain[0], chain[-1]]] == 1) == 1]
        stub = min(ends, key=graph.length_of, default=None)
        if stub is None or graph.length_of(stub) >= SHORTEST_ARM_CM:
            return graph
        graph = Graph.tidy(graph.nodes, graph.edges[~np.isin(graph.edges, stub).all(axis=1)])
