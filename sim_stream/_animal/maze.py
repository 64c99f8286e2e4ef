"""The tracks that a simulated animal runs on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True)
class Maze:
    """A graph whose edges, laid end to end in their order, make the linear axis.

    Attributes:
        arms: the name and the edge of each part that is replayed.
        tour: the nodes of one lap, back to the first. The animal rests at every dead end.
        junction_margin_cm: the start of each arm, which a replay leaves out.
    """

    nodes_cm: tuple[tuple[float, float], ...]
    edges: tuple[tuple[int, int], ...]
    arms: tuple[tuple[str, int], ...]
    tour: tuple[int, ...]
    junction_margin_cm: float = 0.0

    @property
    def edge_bounds_cm(self) -> NDArray[np.float64]:
        """(edges + 1,) where each edge starts on the linear axis, and where the last ends."""
        ends = np.array(self.nodes_cm)[np.array(self.edges)]
        return np.append(0.0, np.cumsum(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)))

    @property
    def tour_cm(self) -> NDArray[np.float64]:
        """The distance run on reaching each node of the tour."""
        legs = np.diff(np.array(self.nodes_cm)[list(self.tour)], axis=0)
        return np.append(0.0, np.cumsum(np.linalg.norm(legs, axis=1)))

    @property
    def runs_cm(self) -> NDArray[np.float64]:
        """The length of each run of a lap, from one dead end to the next."""
        dead_end = np.bincount(np.ravel(self.edges)) == 1
        return np.diff(self.tour_cm[dead_end[list(self.tour)]])

    def on_axis(self, linear_cm: ArrayLike) -> NDArray[np.float64]:
        """(n, 2) x and y of (n,) places on the linear axis."""
        places, bounds = np.asarray(linear_cm, float), self.edge_bounds_cm
        edge = np.searchsorted(bounds[1:-1], places)
        ends = np.array(self.nodes_cm)[np.array(self.edges)[edge]]
        share = (places - bounds[edge]) / np.diff(bounds)[edge]
        return ends[:, 0] + share[:, None] * (ends[:, 1] - ends[:, 0])

    def on_tour(self, distance_cm: NDArray[np.float64]) -> NDArray[np.float64]:
        """(n, 2) x and y after running (n,) distances, lap after lap."""
        reached, corners = self.tour_cm, np.array(self.nodes_cm)[list(self.tour)]
        in_lap = distance_cm % reached[-1]
        return np.column_stack([np.interp(in_lap, reached, axis) for axis in corners.T])


MAZES = {
    "linear": Maze(
        nodes_cm=((20.0, 50.0), (200.0, 50.0)),
        edges=((0, 1),),
        arms=(("track", 0),),
        tour=(0, 1, 0),
    ),
    "two-arm": Maze(
        nodes_cm=((116.0, 20.0), (116.0, 60.0), (20.0, 132.0), (212.0, 132.0)),
        edges=((0, 1), (1, 2), (1, 3)),
        arms=(("left", 1), ("right", 2)),
        tour=(0, 1, 2, 1, 3, 1, 0),
        junction_margin_cm=10.0,
    ),
}
