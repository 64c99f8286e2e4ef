"""How the represented position moves during a replay: a Markov chain over bins and headings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import matrix_power

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._model.track import Track

SPEED_CHANGES_PER_S = 2.0
# Column and row steps of a grid's headings, anticlockwise from +x.
GRID_HEADINGS = np.array([(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)])

_NEGLIGIBLE = 1e-7
_MOST_LEAVING = 2 / 3  # with more, a walk between neighbours would favour every other bin


@dataclass(frozen=True, eq=False)
class Dynamics:
    """States come in blocks of one for each bin: `state = block * n_bins + bin`.

    Block 0 is the random walk. Then each speed, slowest first, has a block for each heading: up
    and down the linear axis on a graph, or `GRID_HEADINGS`.

    Attributes:
        transition: (states, states) the chance of [from, to] in one step.
        entry: (states,) where a replay begins.
        state_bin: (states,)
        state_speed_cm_s: (states,) negative when heading down the linear axis; 0 for the walk.
    """

    transition: sparse.csr_array
    entry: NDArray[np.float64]
    state_bin: NDArray[np.int64]
    state_speed_cm_s: NDArray[np.float64]


def replay_dynamics(
    track: Track, step_s: float, walk_sd_cm: float, speeds_cm_s: Sequence[float]
) -> Dynamics:
    """A random walk of `walk_sd_cm` a step (along each axis of a grid), and drift at each speed."""
    speeds = np.sort(np.array(speeds_cm_s, np.float64))
    if not (0 <= walk_sd_cm < 1e4 and 0 < step_s < 1 and np.all((speeds > 0) & (speeds < 1e5))):
        raise ReplayError(
            f"Replay cannot move by a walk of {walk_sd_cm} cm and speeds of {speeds.tolist()} cm/s "
            f"in steps of {step_s} s. Check fit.walk_sd_cm and fit.speeds_m_s."
        )
    signs = np.repeat([1.0, -1.0], 4 if track.is_grid else 1)
    transition = _walk(track, walk_sd_cm)
    if len(speeds):
        stopping, drifting = _drift(track, step_s, speeds)
        transition = sparse.block_array([[transition, None], [stopping, drifting]], format="csr")
    transition.eliminate_zeros()
    transition.sort_indices()
    # The walk and each speed are equally likely.
    shares = np.append(1.0, np.full(len(speeds) * len(signs), 1 / len(signs)))
    entry = np.outer(shares, track.widths_cm).ravel()
    return Dynamics(
        transition,
        entry / entry.sum(),
        np.tile(np.arange(track.n_bins), len(shares)),
        np.repeat(np.append(0.0, np.outer(speeds, signs)), track.n_bins),
    )


def running_dynamics(
    track: Track, step_s: float, walk_sd_cm: float, speed_cm_s: float, turn_hz: float
) -> Dynamics:
    """An animal that pauses or runs either way, chooses anew at `turn_hz`, and walks throughout."""
    drifting = replay_dynamics(track, step_s, 0.0, (speed_cm_s,))
    blocks, turning = len(drifting.entry) // track.n_bins, -math.expm1(-turn_hz * step_s)
    walk = sparse.kron(sparse.eye_array(blocks), _walk(track, walk_sd_cm))
    turns = np.full((blocks, blocks), turning / blocks) + (1 - turning) * np.eye(blocks)
    turn = sparse.kron(turns, sparse.eye_array(track.n_bins))
    # Where steps are short, no step does two of the three, which keeps the rows short too.
    transition = drifting.transition + walk + turn - 2 * sparse.eye_array(len(drifting.entry))
    if transition.diagonal().min() < 0:
        transition = drifting.transition @ walk @ turn
    return replace(drifting, transition=sparse.csr_array(transition))


def _walk(track: Track, sd_cm: float) -> sparse.csr_array:
    """Diffusion between neighbours, in as many sub-steps as it takes to reach the variance."""
    widths = track.widths_cm[:, None]
    rates = sd_cm**2 / 2 * _conductances(track) / widths
    leaving = rates.sum(axis=1)
    substeps = max(1, math.ceil(leaving.max() / _MOST_LEAVING))
    step = np.eye(track.n_bins) + (rates - np.diag(leaving)) / substeps
    step = np.linalg.matrix_power(step, substeps)
    if substeps > 1:
        # Both directions of a move go together, which keeps the stationary distribution.
        step[np.maximum(step, step.T) < _NEGLIGIBLE] = 0
        step += np.diag(np.maximum(1 - step.sum(axis=1), 0))
    return sparse.csr_array(step / step.sum(axis=1, keepdims=True))


def _conductances(track: Track) -> NDArray[np.float64]:
    """(bins, bins) symmetric: the flow between two bins for each unit of difference in density."""
    if track.is_grid:
        way = track.neighbours_cm.toarray()
        sides = np.isclose(way, track.cell_cm).astype(np.float64)
        only_by_corner = (way > 0) & (sides == 0) & (sides @ sides == 0)
        return (sides + only_by_corner / 2) / track.cell_cm
    # Half-bins that meet at a point act as a star of resistors.
    labels = np.unique(track.bin_ends)
    star = (track.bin_ends[:, :, None] == labels).any(axis=1) * (2 / track.widths_cm[:, None])
    conductances = star / star.sum(axis=0) @ star.T
    np.fill_diagonal(conductances, 0)
    return conductances


def _drift(
    track: Track, step_s: float, speeds_cm_s: NDArray[np.float64]
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Transitions from the drifting states: to the walk's states, and among themselves."""
    onward, hop_cm = _grid_hops(track) if track.is_grid else _graph_hops(track)
    bins, states = track.n_bins, len(hop_cm)
    # The walk's states go first here too, and hold whatever has nowhere to go.
    blocked = np.flatnonzero(onward.sum(axis=1) == 0)
    stop = sparse.csr_array((np.ones(len(blocked)), (blocked, blocked % bins)), (states, bins))
    hop = sparse.block_array([[sparse.eye_array(bins), None], [stop, onward]], format="csr")
    count = len(speeds_cm_s)
    change = min(SPEED_CHANGES_PER_S * step_s, 0.1) * (np.eye(count, k=1) + np.eye(count, k=-1))
    moves = []
    for speed, steady in zip(speeds_cm_s, 1 - change.sum(axis=1), strict=True):
        # A step that changes speed does not move, which keeps rows short; the others make up.
        hops = np.append(np.zeros(bins), speed * step_s / steady / hop_cm)
        substeps = math.ceil(hops.max())
        chance = hops / substeps
        substep = sparse.diags_array(1 - chance) + sparse.diags_array(chance) @ hop
        move = sparse.csr_array(matrix_power(sparse.csr_array(substep), substeps))[bins:]
        move.data[move.data < _NEGLIGIBLE] = 0
        moves.append(sparse.csr_array(sparse.diags_array(steady / move.sum(axis=1)) @ move))
    changing = sparse.kron(sparse.csr_array(change), sparse.eye_array(states), format="csr")
    return (
        sparse.vstack([move[:, :bins] for move in moves]),
        sparse.block_diag([move[:, bins:] for move in moves]) + changing,
    )


def _graph_hops(track: Track) -> tuple[sparse.csr_array, NDArray[np.float64]]:
    """Where each (heading, bin) leads, as (states, states) shares, and the way through it."""
    entered_by, left_by = track.bin_ends.T.ravel(), track.bin_ends[:, ::-1].T.ravel()
    bins = np.tile(np.arange(track.n_bins), 2)
    leads = (left_by[:, None] == entered_by) & (bins[:, None] != bins)
    shares = leads / np.maximum(leads.sum(axis=1, keepdims=True), 1)
    return sparse.csr_array(shares), track.widths_cm[bins]


def _grid_hops(track: Track) -> tuple[sparse.csr_array, NDArray[np.float64]]:
    """As `_graph_hops`, for a grid."""
    offsets = track.cells - track.cells[:, None]
    leads = [sparse.csr_array((offsets == step).all(axis=2) * 1.0) for step in GRID_HEADINGS]
    hop_cm = np.linalg.norm(GRID_HEADINGS, axis=1) * track.cell_cm
    return sparse.block_diag(leads, format="csr"), np.repeat(hop_cm, track.n_bins)
