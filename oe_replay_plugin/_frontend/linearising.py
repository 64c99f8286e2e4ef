"""From x and y to a bin and a place on the linear axis, causally."""

import math

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from oe_replay_plugin._model.track import Track
from oe_replay_plugin._native.bundle import Bundle, Doubles1, Doubles2, Ints2, constant
from oe_replay_plugin._native.compiling import inner

# Changing edge is a hop if the way round is longer than cutting a corner explains.
_CORNER_DETOUR = 2.0
_CORNER_SLACK_CM = 10.0
# A hop is believed once the other edge has been this many times nearer for this long.
_HOP_NEARER = 3.0
_HOP_S = 0.5

# Columns of `Locator.segments`.
_X, _Y, _UNIT_X, _UNIT_Y, _LENGTH, _START, _BINS_PER_CM = range(7)


class Locator(Bundle):
    """A track laid out for `locate`. With neither segments nor cells, all is off the track."""

    bin: int
    linear_cm: float
    edge: int  # -1 when there is no history to go by
    agreed_s: float  # when the position last gave no reason to hop
    off_track_cm: float
    segments: Doubles2  # (edges, 7)
    edges: Ints2  # (edges, 2) nodes
    edge_bins: Ints2  # (edges, 2) first and last
    routes_cm: Doubles2  # (nodes, nodes) along the graph
    cell_cm: float
    first_column: int
    first_row: int
    nearest_bin: Ints2  # (columns, rows) of the box round a grid
    centres_cm: Doubles2
    bin_linear_cm: Doubles1


def make_locator(track: Track | None, off_track_cm: float) -> Locator:
    track = track or Track()
    first, last = track.nodes_cm[track.edges.T]
    lengths, counts = track.edge_lengths_cm, track.edge_bins
    segments = (first, (last - first) / lengths[:, None], lengths, track.edge_start_cm)
    joined = np.zeros((len(track.nodes_cm),) * 2)
    joined[track.edges[:, 0], track.edges[:, 1]] = lengths
    routes = csgraph.dijkstra(sparse.csr_array(joined), directed=False) if joined.size else joined
    corner, nearest = np.zeros(2, np.int64), np.zeros((0, 0), np.int64)
    if track.is_grid:
        corner = track.cells.min(axis=0)
        nearest = np.full(np.ptp(track.cells, axis=0) + 1, -1)
        nearest[tuple((track.cells - corner).T)] = np.arange(track.n_bins)
        _, source = ndimage.distance_transform_edt(nearest < 0, return_indices=True)
        nearest = nearest[tuple(source)]
    after = np.cumsum(counts)
    return Locator(
        bin=-1,
        linear_cm=math.nan,
        edge=-1,
        off_track_cm=off_track_cm,
        segments=constant(np.column_stack([*segments, counts / lengths])),
        edges=constant(track.edges, np.int64),
        edge_bins=constant(np.column_stack([after - counts, after - 1]), np.int64),
        routes_cm=constant(routes),
        cell_cm=track.cell_cm,
        first_column=corner[0],
        first_row=corner[1],
        nearest_bin=constant(nearest, np.int64),
        centres_cm=constant(track.centres_cm),
        bin_linear_cm=constant(track.linear_cm),
    )


@inner
def locate(locator: Locator, time_s: float, x_cm: float, y_cm: float) -> None:
    """Set `bin` and `linear_cm` from a finite position: -1 and NaN off the track."""
    locator.bin = -1
    locator.linear_cm = math.nan
    if locator.cell_cm > 0:
        _locate_in_grid(locator, x_cm, y_cm)
    elif locator.segments.shape[0] > 0:
        edge = _choose_edge(locator, time_s, x_cm, y_cm)
        along, squared = _project(locator, edge, x_cm, y_cm)
        locator.edge = edge
        if squared <= locator.off_track_cm * locator.off_track_cm:
            place = locator.edge_bins[edge, 0] + int(along * locator.segments[edge, _BINS_PER_CM])
            locator.bin = min(place, locator.edge_bins[edge, 1])
            locator.linear_cm = locator.segments[edge, _START] + along


@inner
def _locate_in_grid(locator: Locator, x_cm: float, y_cm: float) -> None:
    columns, rows = locator.nearest_bin.shape
    column = math.floor(x_cm / locator.cell_cm) - locator.first_column
    row = math.floor(y_cm / locator.cell_cm) - locator.first_row
    place = locator.nearest_bin[min(max(column, 0), columns - 1), min(max(row, 0), rows - 1)]
    out_x = max(abs(x_cm - locator.centres_cm[place, 0]) - locator.cell_cm / 2, 0.0)
    out_y = max(abs(y_cm - locator.centres_cm[place, 1]) - locator.cell_cm / 2, 0.0)
    if out_x * out_x + out_y * out_y <= locator.off_track_cm * locator.off_track_cm:
        locator.bin = place
        locator.linear_cm = locator.bin_linear_cm[place]


@inner
def _project(locator: Locator, edge: int, x_cm: float, y_cm: float) -> tuple[float, float]:
    """How far along the edge its nearest point lies, and the squared distance to that point."""
    segments = locator.segments
    x, y = x_cm - segments[edge, _X], y_cm - segments[edge, _Y]
    unit_x, unit_y = segments[edge, _UNIT_X], segments[edge, _UNIT_Y]
    along = min(max(x * unit_x + y * unit_y, 0.0), segments[edge, _LENGTH])
    x -= along * unit_x
    y -= along * unit_y
    return along, x * x + y * y


@inner
def _choose_edge(locator: Locator, time_s: float, x_cm: float, y_cm: float) -> int:
    """The nearest edge that the animal can have walked to, or the one that it is plainly on."""
    current = walked = nearest = max(locator.edge, 0)
    current_along, least = _project(locator, current, x_cm, y_cm)
    least_walked = least
    for edge in range(locator.segments.shape[0]):
        along, squared = _project(locator, edge, x_cm, y_cm)
        if squared < least_walked:
            if squared < least:
                nearest, least = edge, squared
            if not _is_hop(locator, current, current_along, edge, along):
                walked, least_walked = edge, squared
    plainly_elsewhere = least * _HOP_NEARER * _HOP_NEARER < least_walked
    if locator.edge < 0 or (plainly_elsewhere and time_s - locator.agreed_s >= _HOP_S):
        walked, plainly_elsewhere = nearest, False
    if not plainly_elsewhere:
        locator.agreed_s = time_s
    return walked


@inner
def _is_hop(locator: Locator, edge: int, along: float, other: int, other_along: float) -> bool:
    segments = locator.segments
    route = math.inf
    for end in range(2):
        for other_end in range(2):
            between = locator.routes_cm[locator.edges[edge, end], locator.edges[other, other_end]]
            leaving = abs(end * segments[edge, _LENGTH] - along)
            arriving = abs(other_end * segments[other, _LENGTH] - other_along)
            route = min(route, leaving + between + arriving)
    squared = 0.0
    for axis in range(2):
        gap = segments[edge, _X + axis] + along * segments[edge, _UNIT_X + axis]
        gap -= segments[other, _X + axis] + other_along * segments[other, _UNIT_X + axis]
        squared += gap * gap
    return route > _CORNER_DETOUR * math.sqrt(squared) + _CORNER_SLACK_CM
