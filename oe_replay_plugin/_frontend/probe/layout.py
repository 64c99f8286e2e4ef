"""A probe's sites in a stream, the sections that stand for electrodes, and the marks' scales."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._config.probe import ProbeConfig
from oe_replay_plugin._errors import ReplayError

# A mark is x, y and the amplitude's logarithm. These scales make the default kernel of 20 µV
# stand for 4 µm, and for 15% of the amplitude.
MARK_DIMENSIONS, MARK_PER_UM, MARK_PER_LOG = 3, 5.0, 140.0
MOST_DRIFT_UM = 90.0
_END_MARGIN_UM = 10.0
_SITES_PER_TERM = 40  # a reference with more terms would take the spikes away too


@dataclass(frozen=True)
class Layout:
    """The live sites in the brain: those in the spans, those that drift can bring in, the rest.

    Attributes:
        rows, shanks, places_um, offsets: each site's row, shank, x and y, and sampling offset.
        sections: each one's shank, and its lowest and highest y.
        members: each section's rows.
        watched: so many sites, from the first, are searched for spikes.
    """

    rows: tuple[int, ...]
    shanks: tuple[int, ...]
    places_um: tuple[tuple[float, float], ...]
    offsets: tuple[float, ...]
    sections: tuple[tuple[int, float, float], ...]
    members: tuple[tuple[int, ...], ...]
    watched: int


def sections_of(probe: ProbeConfig) -> tuple[tuple[int, float, float], ...]:
    """Dead sites do not change them. A stretch without sites joins the one above it."""
    depths = {
        shank: np.array([y for _, own, _, y in probe.sites if own == shank])
        for shank in {site[1] for site in probe.sites}
    }
    whole = [(s, y.min() - _END_MARGIN_UM, y.max() + _END_MARGIN_UM) for s, y in depths.items()]
    sections = []
    for shank, low, high in sorted(probe.spans_um or whole):
        edges = np.linspace(low, high, max(1, round((high - low) / probe.section_um)) + 1)
        inside = depths[shank][(depths[shank] >= low) & (depths[shank] < high)]
        tops = edges[np.unique(np.searchsorted(edges, inside, "right"))].tolist()
        bounds = [float(low), *tops[:-1], float(high)]
        sections += [(shank, *pair) for pair in itertools.pairwise(bounds)]
    return tuple(sections)


def lay_out(probe: ProbeConfig, rows: Sequence[int], left_out: Collection[int]) -> Layout:
    """`rows` has the row of each of the config's sites."""
    sections = sections_of(probe)
    _, shanks, x_um, y_um = map(np.array, zip(*probe.sites, strict=True))
    live = np.array([row not in left_out for row in rows])

    def within(shank: int, low: float, high: float, margin: float = 0.0) -> NDArray[np.bool_]:
        return live & (shanks == shank) & (y_um >= low - margin) & (y_um < high + margin)

    members = [np.flatnonzero(within(*section)) for section in sections]
    inside = np.concatenate(members)
    if not len(inside):
        raise ReplayError(
            "Every site in probe.spans_um is dead or outside the brain. Check that the probe is "
            "plugged in, or run `oe-replay init` again."
        )
    reach_um = MOST_DRIFT_UM * probe.correct_drift + probe.radius_um
    near = np.any([within(*section, reach_um) for section in sections], axis=0)
    beside = np.setdiff1d(np.flatnonzero(near), inside)
    order = np.concatenate([inside, beside, np.flatnonzero(live & ~near)]).tolist()
    offsets = probe.sample_offsets or (0.0,) * len(rows)
    return Layout(
        rows=tuple(rows[site] for site in order),
        shanks=tuple(shanks[order].tolist()),
        places_um=tuple(zip(x_um[order].tolist(), y_um[order].tolist(), strict=True)),
        offsets=tuple(offsets[site] for site in order),
        sections=sections,
        members=tuple(tuple(rows[site] for site in own) for own in members),
        watched=int(near.sum()),
    )


def offset_terms(offsets: Sequence[float]) -> NDArray[np.float64]:
    """(2, sites) the linear and the square term of the sampling offsets, or zeros in their place.

    They are orthonormal, and orthogonal to a constant. Within a sample, what all sites share is a
    smooth function of the time at which each is read, so these terms take up what the mean leaves.
    """
    degree = min(2, len(set(offsets)) - 1, len(offsets) // _SITES_PER_TERM - 1)
    terms = np.zeros((2, len(offsets)))
    if degree > 0:
        terms[:degree] = np.linalg.qr(np.vander(offsets, degree + 1, increasing=True))[0].T[1:]
    return terms


def places_and_amplitudes(marks: NDArray[np.floating]) -> NDArray[np.float64]:
    """(spikes, 3) x and y in µm and the amplitude in µV, from a probe's (spikes, 3) marks."""
    return np.column_stack([marks[:, :2] / MARK_PER_UM, np.exp(marks[:, 2] / MARK_PER_LOG)])
