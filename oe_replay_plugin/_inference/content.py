"""The exact filter over what the spikes represent, given that an event is or is not under way.

States come in blocks as wide as a row of the spike likelihood, one for each way of moving: first
those outside an event, then those inside one. The non-spatial states are in each row's first block.
All the particles of a row share its distribution, so the cost does not grow with their number.
"""

import numpy as np

from oe_replay_plugin._model.marks import NON_SPATIAL, REST
from oe_replay_plugin._native.bundle import (
    Bundle,
    Doubles1,
    Doubles2,
    Doubles3,
    Indices1,
    Ints1,
    constant,
    zeros,
)
from oe_replay_plugin._native.compiling import inner
from oe_replay_plugin._native.lanes import DOUBLES, load, padded, spread, store, total

from .transitions.content import ContentChain, entry_distribution

_LEAST_RENEWAL = 1e-40  # keeps every state that can be entered a normal number
_LEAST_PLACE = 1e-10  # a smaller probability is lost in rounding


class Content(Bundle):
    bins: int
    columns: int
    outside: int  # states
    runs_on: bool
    margin: int  # zeros on both sides of `belief`, so that a shifted load stays inside it
    belief: Doubles1  # each row sums to 1
    shifts: Ints1  # (diagonals,) most moves lie on a few diagonals
    diagonals: Doubles2  # (diagonals, states) the chance of coming from `state - shift`
    sources: Indices1  # (other moves,)
    targets: Indices1
    chances: Doubles1
    place_entry: Doubles1  # (states,)
    entry: Doubles1  # (states,) where each row begins
    changes: Doubles3
    predicted: Doubles1  # (states,) scratch
    evidence: Doubles2  # [from row, to row] the likelihood of the step's spikes
    places: Doubles2  # (2, columns) `belief` summed over blocks


def make_content(chain: ContentChain) -> Content:
    states, moves = chain.state_count, chain.moves.tocoo()
    in_event = (np.arange(states) >= chain.outside).astype(int)
    chances = moves.data * chain.changes[in_event[moves.row], 0, 0]
    shift = moves.col.astype(np.int64) - moves.row
    shifts, counts = np.unique(shift, return_counts=True)
    shifts = shifts[counts * 4 * DOUBLES > states]
    banded = np.isin(shift, shifts)
    diagonals = np.zeros((len(shifts), states))
    diagonals[np.searchsorted(shifts, shift[banded]), moves.col[banded]] = chances[banded]
    margin = padded(int(abs(shifts).max(initial=0)), DOUBLES)
    return Content(
        bins=chain.bins,
        columns=chain.columns,
        outside=chain.outside,
        runs_on=chain.runs_on,
        margin=margin,
        belief=zeros(states + 2 * margin),
        shifts=constant(shifts, np.int64),
        diagonals=constant(diagonals),
        sources=constant(moves.row[~banded] + margin, np.uint32),
        targets=constant(moves.col[~banded], np.uint32),
        chances=constant(chances[~banded]),
        place_entry=constant(chain.place_entry),
        entry=constant(entry_distribution(chain)),
        changes=constant(chain.changes),
        predicted=zeros(states),
        evidence=zeros((2, 2)),
        places=zeros((2, chain.columns)),
    )


@inner
def restart_content(content: Content) -> None:
    for state in range(len(content.entry)):
        content.belief[content.margin + state] = content.entry[state]


@inner
def predict_content(content: Content, likelihood: Doubles2) -> None:
    """Move each row one step, and fill `evidence`."""
    belief, predicted, changes = content.belief, content.predicted, content.changes
    shifts, diagonals, columns = content.shifts, content.diagonals, content.columns
    outside = content.outside
    for row in range(2):
        non_spatial = content.margin + row * outside + content.bins
        in_places, to_places = 1.0, 0.0
        for kind in range(NON_SPATIAL):
            in_places -= belief[non_spatial + kind]
            to_places += belief[non_spatial + kind] * changes[row, 1 + kind, 0]
        resuming = 0.0
        if content.runs_on and row == 0 and in_places > _LEAST_PLACE:
            # (S7): an animal that has rested runs on from where it is, and not from anywhere.
            rested = belief[non_spatial + NON_SPATIAL + REST] * changes[row, REST, 0]
            resuming, to_places = rested / in_places, max(to_places - rested, 0.0)
        for at in range(row * outside, len(predicted) if row else outside, DOUBLES):
            arriving = load(content.place_entry, at) * to_places
            arriving += load(belief, content.margin + at) * resuming
            for diagonal in range(len(shifts)):
                source = load(belief, content.margin + at - shifts[diagonal])
                arriving += source * load(diagonals, (diagonal, at))
            store(predicted, at, arriving)
        for kind in range(NON_SPATIAL):
            chance = max(in_places, 0.0) * changes[row, 0, 1 + kind]
            for before in range(NON_SPATIAL):
                chance += belief[non_spatial + before] * changes[row, 1 + before, 1 + kind]
            predicted[row * outside + content.bins + kind] = chance
    for move in range(len(content.chances)):
        predicted[content.targets[move]] += belief[content.sources[move]] * content.chances[move]
    for row in range(2):
        staying, entering = spread(0.0), spread(0.0)
        for block in range(row * outside, len(predicted) if row else outside, columns):
            for at in range(0, columns, DOUBLES):
                staying += load(predicted, block + at) * load(likelihood, (row, at))
                entering += load(content.entry, block + at) * load(likelihood, (row, at))
        content.evidence[row, row], content.evidence[1 - row, row] = total(staying), total(entering)


@inner
def condition_content(content: Content, likelihood: Doubles2, flow: Doubles2) -> None:
    """Take in the spikes. flow[from row, to row] is the weight of each way before them."""
    belief, predicted, columns = content.belief, content.predicted, content.columns
    outside = content.outside
    for row in range(2):
        staying, entering = flow[row, row], flow[1 - row, row]
        if row == 0 and content.runs_on:
            staying, entering = 1.0, 0.0
        entering = max(entering, staying * _LEAST_RENEWAL)
        whole = staying * content.evidence[row, row] + entering * content.evidence[1 - row, row]
        staying, entering = staying / whole, entering / whole
        for at in range(0, columns, DOUBLES):
            summed = spread(0.0)
            for state in range(row * outside + at, len(predicted) if row else outside, columns):
                prior = load(predicted, state) * staying + load(content.entry, state) * entering
                posterior = prior * load(likelihood, (row, at))
                store(belief, content.margin + state, posterior)
                summed += posterior
            store(content.places, (row, at), summed)
