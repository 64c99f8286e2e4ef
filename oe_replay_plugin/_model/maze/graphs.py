"""Graphs of straight edges, as (nodes, 2) x and y and (edges, 2) nodes."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Graph(NamedTuple):
    nodes: NDArray[np.float64]
    edges: NDArray[np.int64]

    @classmethod
    def tidy(cls, nodes: NDArray[np.float64], edges: ArrayLike) -> "Graph":
        """Without repeated edges, edges from a node to itself, and nodes that have no edge."""
        pairs = np.sort(np.array(edges, np.int64).reshape(-1, 2), axis=1)
        pairs = np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)
        used, numbers = np.unique(pairs, return_inverse=True)
        return cls(nodes[used], numbers.reshape(-1, 2))

    @property
    def degrees(self) -> NDArray[np.int64]:
        return np.bincount(self.edges.ravel(), minlength=len(self.nodes))

    @property
    def lengths(self) -> NDArray[np.float64]:
        return np.linalg.norm(np.diff(self.nodes[self.edges], axis=1)[:, 0], axis=1)

    @property
    def directions(self) -> NDArray[np.float64]:
        """(edges, 2) unit vectors."""
        return unit(np.diff(self.nodes[self.edges], axis=1)[:, 0])

    def neighbours(self, node: int) -> NDArray[np.int64]:
        return self.edges[:, ::-1][self.edges == node]

    def nearest(self, points: NDArray[np.float64]) -> tuple[NDArray, NDArray, NDArray]:
        """For (points, 2): the nearest edge, the share of the way along it, and the distance."""
        lengths, directions = np.maximum(self.lengths, 1e-9), self.directions
        x, y = (points[:, None, axis] - self.nodes[self.edges[:, 0], axis] for axis in (0, 1))
        along = np.clip(x * directions[:, 0] + y * directions[:, 1], 0, lengths)
        squares = (x - along * directions[:, 0]) ** 2 + (y - along * directions[:, 1]) ** 2
        rows, edge = np.arange(len(points)), squares.argmin(axis=1)
        return edge, along[rows, edge] / lengths[edge], np.sqrt(squares[rows, edge])

    def chains(self) -> list[list[int]]:
        """The nodes of each stretch from one junction or end to the next. A loop closes."""
        onward = defaultdict(list)
        for first, last in self.edges.tolist():
            onward[first].append(last)
            onward[last].append(first)
        stops = [node for node in sorted(onward) if len(onward[node]) != 2] or sorted(onward)[:1]
        found = []
        for stop in stops:
            while onward[stop]:
                chain = [stop]
                while len(chain) == 1 or chain[-1] not in stops:
                    chain.append(onward[chain[-1]].pop(0))
                    onward[chain[-1]].remove(chain[-2])
                found.append(chain)
        return found

    def length_of(self, chain: list[int]) -> float:
        return float(np.linalg.norm(np.diff(self.nodes[chain], axis=0), axis=1).sum())


def unit(vectors: NDArray[np.float64]) -> NDArray[np.float64]:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9)


def off_chord(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """(points,) the distance from the straight edge between the first point and the last."""
    return Graph(points[[0, -1]], np.array([[0, 1]])).nearest(points)[2]
