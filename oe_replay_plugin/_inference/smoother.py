"""The backward pass over regimes and content, from what the filter recorded at each step.

A row of `details` holds the weights of the last two regimes, which include the step's LFP, and
then the content's belief. Given the state at one step, the state before it has a probability
proportional to pair weight x belief x content transition. The spikes' likelihood cancels, so none
is evaluated again. The LFP counts as if it depended on the last two regimes alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from oe_replay_plugin._model.marks import NON_SPATIAL
from oe_replay_plugin._native.compiling import offline

from .transitions.content import ContentChain, entry_distribution

Doubles = NDArray[np.float64]

_NEGLIGIBLE = 1e-18


class Filtered(NamedTuple):
    """Consecutive steps of the filter.

    Attributes:
        details: (steps, regimes ** 2 + states).
        p_event: (steps,).
        fault: (steps,) where the filter started afresh.
    """

    details: Doubles
    p_event: Doubles
    fault: NDArray[np.bool_]


class _Chain(NamedTuple):
    """The transitions into state s are those from first[s] to first[s + 1], likeliest first."""

    row: NDArray[np.int64]  # (regimes,) 1 for an event
    bounds: NDArray[np.uint64]  # (3,) row r has the states from bounds[r] to bounds[r + 1]
    entry: Doubles
    first: NDArray[np.uint32]
    sources: NDArray[np.uint32]
    chances: Doubles
    runs_on: bool


class Smoother:
    """P(regime, content | data before and after), as marginals or as sampled paths."""

    def __init__(self, chain: ContentChain, is_event: Sequence[bool]) -> None:
        self.bins, self.columns, self.outside = chain.bins, chain.columns, chain.outside
        moves = content_transition(chain).tocoo()
        order = np.lexsort((-moves.data, moves.col))
        self._chain = _Chain(
            np.array(is_event, np.int64),
            np.array([0, chain.outside, chain.state_count], np.uint64),
            entry_distribution(chain),
            np.searchsorted(moves.col[order], np.arange(chain.state_count + 1)).astype(np.uint32),
            moves.row[order].astype(np.uint32),
            moves.data[order],
            chain.runs_on,
        )

    def smooth(self, pieces: Sequence[Filtered]) -> list[tuple[Doubles, NDArray[np.float32]]]:
        """Smooth consecutive pieces as one stretch.

        Returns:
            For each piece, P(event) as (steps,), and P(row, column of the spike likelihood) as
            (steps, 2, columns). Both are 0 at a fault.
        """
        regimes = len(self._chain.row)
        joint = np.zeros((regimes, len(self._chain.entry)))
        later_pairs = np.zeros((regimes, regimes))
        return [
            _backward(self._chain, self.columns, *piece, joint, later_pairs)
            for piece in pieces[::-1]
        ][::-1]

    def sample(self, piece: Filtered, count: int, rng: np.random.Generator) -> NDArray[np.int32]:
        """(count, steps) paths of content states, given the data up to the piece's last step.

        States from `outside` on are in an event, `state % columns` is the bin if it is below
        `bins`, and -1 stands for a fault.
        """
        return _sample(self._chain, *piece, rng.random((len(piece.fault), count)))


def content_transition(chain: ContentChain) -> sparse.csr_array:
    """(states, states) [from, to] for a step that stays in its row."""
    blocks = []
    for changes, states in zip(
        chain.changes, (slice(chain.outside), slice(chain.outside, None)), strict=True
    ):
        place_entry = chain.place_entry[states]
        size = len(place_entry)
        non_spatial = sparse.eye_array(NON_SPATIAL, size, k=chain.bins)
        is_place = np.arange(size) % chain.columns < chain.bins
        kind = sparse.vstack([sparse.csr_array([is_place * 1.0]), non_spatial])
        target = sparse.vstack([sparse.csr_array([place_entry]), non_spatial])
        between_kinds = changes.copy()
        between_kinds[0, 0] = 0
        moving = chain.moves[states, states] * changes[0, 0]
        blocks.append(moving + kind.T @ sparse.csr_array(between_kinds) @ target)
    transition = sparse.csr_array(sparse.block_diag(blocks))
    transition.eliminate_zeros()
    return transition


@offline
def _filtered(chain: _Chain, details: Doubles, p_event: float, joint: Doubles) -> None:
    """joint[regime, state] = the filter's distribution at one step."""
    regimes = len(chain.row)
    weights, totals = np.zeros(regimes), np.zeros(2)
    for pair in range(regimes**2):
        weights[pair % regimes] += details[pair]
        totals[chain.row[pair % regimes]] += details[pair]
    for regime, row in enumerate(chain.row):
        mass = (p_event if row else 1 - p_event) * (weights[regime] / totals[row])
        for state in range(chain.bounds[row], chain.bounds[row + 1]):
            joint[regime, state] = mass * details[regimes**2 + np.int64(state)]


@offline
def _ways_in(chain: _Chain, pairs: Doubles, ways: Doubles) -> None:
    """ways[regime] = the weights of having stayed in its row, and of having entered it."""
    for regime, row in enumerate(chain.row):
        ways[regime, 0] = ways[regime, 1] = 0.0
        for before in range(len(pairs)):
            ways[regime, int(chain.row[before] != row)] += pairs[before, regime]


@offline
def _backward(
    chain: _Chain,
    columns: int,
    details: Doubles,
    p_event: Doubles,
    fault: NDArray[np.bool_],
    joint: Doubles,
    later_pairs: Doubles,
) -> tuple[Doubles, NDArray[np.float32]]:
    """`joint` and `later_pairs` hold the step after the last; pairs of 0 say that there is none."""
    rows, bounds, entry, first, sources, chances, runs_on = chain
    regimes = len(rows)
    p_smoothed = np.zeros(len(details))
    places = np.zeros((len(details), 2, columns), np.float32)
    stayed, entered, ways = np.zeros(joint.shape), np.zeros(regimes), np.zeros((regimes, 2))
    for step in range(len(details) - 1, -1, -1):
        if fault[step]:
            later_pairs[:] = 0.0
            continue
        belief = details[step, regimes**2 :]
        if later_pairs[0, 0] == 0.0:
            _filtered(chain, details[step], p_event[step], joint)
        else:
            # Divide the later step by its prediction, and carry the ratio one step back.
            _ways_in(chain, later_pairs, ways)
            for regime, row in enumerate(rows):
                whole = ways[regime, 0] + ways[regime, 1]
                staying, entering = ways[regime, 0] / whole, ways[regime, 1] / whole
                later, carried, through_entry = joint[regime], stayed[regime], 0.0
                carried[bounds[row] : bounds[row + 1]] = 0.0
                for state in range(bounds[row], bounds[row + 1]):
                    if later[state] > _NEGLIGIBLE:
                        moves, moved = range(first[state], first[state + np.uint64(1)]), 0.0
                        for move in moves:
                            moved += belief[sources[move]] * chances[move]
                        arrived = moved if runs_on and not row else entry[state]
                        predicted = staying * moved + entering * arrived
                        ratio = later[state] / max(predicted, 1e-280)
                        through_entry += ratio * arrived
                        for move in moves:
                            carried[sources[move]] += ratio * chances[move]
                entered[regime] = through_entry
                for before in range(regimes):
                    later_pairs[before, regime] /= whole
            for before, row in enumerate(rows):
                earlier, leaving = joint[before], 0.0
                for regime in range(regimes):
                    leaving += later_pairs[before, regime] * entered[regime] * (rows[regime] != row)
                for state in range(bounds[row], bounds[row + 1]):
                    earlier[state] = leaving * belief[state]
                for regime in range(regimes):
                    if rows[regime] == row:
                        weight, carried = later_pairs[before, regime], stayed[regime]
                        for state in range(bounds[row], bounds[row + 1]):
                            earlier[state] += weight * carried[state] * belief[state]
        for regime, row in enumerate(rows):
            summed, mass = places[step, row], 0.0
            for block in range(int(bounds[row]), int(bounds[row + 1]), columns):
                part = joint[regime, block : block + columns]
                for column in range(columns):
                    value = part[column] if part[column] > _NEGLIGIBLE else 0.0
                    summed[column] += value
                    mass += value
            p_smoothed[step] = min(p_smoothed[step] + mass * row, 1.0)
            for before in range(regimes):
                later_pairs[before, regime] = details[step, before * regimes + regime]
    return p_smoothed, places


@offline
def _sample(
    chain: _Chain, details: Doubles, p_event: Doubles, fault: NDArray[np.bool_], draws: Doubles
) -> NDArray[np.int32]:
    """`draws` is (steps, paths), uniform. What one choice leaves of a draw makes the next."""
    rows, bounds, entry, first, sources, chances, runs_on = chain
    (steps, count), regimes, states = draws.shape, len(rows), len(entry)
    paths, regime_of = np.full((count, steps), -1, np.int32), np.zeros(count, np.int64)
    joint, moved = np.zeros((regimes, states)), np.zeros(states)
    weights, moved_at = np.zeros(regimes), np.full(states, -1)
    for step in range(steps - 1, -1, -1):
        if fault[step]:
            continue
        if step == steps - 1 or fault[step + 1]:
            _filtered(chain, details[step], p_event[step], joint)
            totals = np.cumsum(joint)
            for path in range(count):
                drawn = np.searchsorted(totals, (1 - draws[step, path]) * totals[-1])
                regime_of[path], paths[path, step] = divmod(drawn, states)
            continue
        belief, pairs = details[step, regimes**2 :], details[step + 1]
        for path in range(count):
            regime, state = regime_of[path], paths[path, step + 1]
            if moved_at[state] != step:
                moved_at[state], moved[state] = step, 0.0
                for move in range(first[state], first[state + 1]):
                    moved[state] += belief[sources[move]] * chances[move]
            whole = 0.0
            for before in range(regimes):
                goes_on = rows[before] == rows[regime] or (runs_on and not rows[regime])
                content = moved[state] if goes_on else entry[state]
                weights[before] = pairs[before * regimes + regime] * content
                whole += weights[before]
            left, before = draws[step, path] * whole, 0
            while before < regimes - 1 and left >= weights[before]:
                left, before = left - weights[before], before + 1
            left, row = left / weights[before], rows[before]
            if row == rows[regime]:
                left *= moved[state]
                for move in range(first[state], first[state + 1]):
                    paths[path, step] = sources[move]
                    left -= belief[sources[move]] * chances[move]
                    if left < 0:
                        break
            else:
                for source in range(int(bounds[row]), int(bounds[row + 1])):
                    paths[path, step] = source
                    left -= belief[source]
                    if left < 0:
                        break
            regime_of[path] = before
    return paths
