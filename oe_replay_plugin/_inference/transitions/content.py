"""The chain over what the spikes represent: a moving place, the animal's own, rest or a burst."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from oe_replay_plugin._inference.likelihoods.marks import column_count
from oe_replay_plugin._model.marks import NON_SPATIAL, SpikeModel
from oe_replay_plugin._model.track import Track

from .movement import replay_dynamics, running_dynamics


@dataclass(frozen=True)
class ContentChain:
    """The Markov chain within each row. States below `outside` are outside an event.

    Attributes:
        moves: (states, states) [from, to] among places, given that the content stays a place.
        place_entry: (states,) where a place begins; sums to 1 in each row that has places.
        state_speed_cm_s: (states,) the drift along the linear axis.
        entry, changes: as in `SpikeModel`.
        outside_blocks: how many blocks lie outside an event.
        runs_on: whether those states go on through an event, or begin anew after it.
    """

    bins: int
    columns: int
    moves: sparse.csr_array
    place_entry: NDArray[np.float64]
    state_speed_cm_s: NDArray[np.float64]
    entry: NDArray[np.float64]
    changes: NDArray[np.float64]
    outside_blocks: int = 1
    runs_on: bool = False

    @property
    def outside(self) -> int:
        return self.outside_blocks * self.columns

    @property
    def state_count(self) -> int:
        return len(self.place_entry)


def content_chain(model: SpikeModel | None, track: Track | None, rate_hz: float) -> ContentChain:
    """Without a spike model, a chain that stays at the animal's own place."""
    bins = model.bin_count if model else 0
    columns = column_count(bins)
    entry = model.entry if model else np.array([[0.0, 1, 0, 0]] * 2)
    changes = model.changes if model else np.stack([np.eye(4)] * 2)
    runs_on = bool(model and model.population)
    if model is None or track is None:
        nothing, size = np.zeros(2 * columns), (2 * columns, 2 * columns)
        still = sparse.csr_array(size), nothing, nothing
        return ContentChain(bins, columns, *still, entry, changes, 1, runs_on)
    rows = [
        replay_dynamics(track, 1 / rate_hz, walk_sd_cm, speeds)
        for walk_sd_cm, speeds in zip(model.walk_sd_cm, ((), model.speeds_cm_s), strict=True)
    ]
    if model.population and not track.is_grid:
        constants = model.population.constants
        walk_sd_cm, pace = model.walk_sd_cm[0], (constants.run_cm_s, constants.turn_hz)
        rows[0] = running_dynamics(track, 1 / rate_hz, walk_sd_cm, *pace)
    blocks = sum(len(row.entry) for row in rows) // bins
    pad = sparse.kron(sparse.eye_array(blocks), sparse.eye_array(bins, columns), format="csr")
    return ContentChain(
        bins,
        columns,
        sparse.csr_array(pad.T @ sparse.block_diag([row.transition for row in rows]) @ pad),
        np.concatenate([row.entry for row in rows]) @ pad,
        np.concatenate([row.state_speed_cm_s for row in rows]) @ pad,
        entry,
        changes,
        len(rows[0].entry) // bins,
        runs_on,
    )


def entry_distribution(chain: ContentChain) -> NDArray[np.float64]:
    """(states,) where the content is when its row begins."""
    entry = chain.place_entry.copy()
    for row, states in enumerate(np.split(entry, [chain.outside])):
        states *= chain.entry[row, 0]
        states[chain.bins : chain.bins + NON_SPATIAL] = chain.entry[row, 1:]
    return entry
