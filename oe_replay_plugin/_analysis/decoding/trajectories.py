"""Where an event's content went, summed up from paths that the smoother sampled."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._model.track import Track

PATHS = 400
CREDIBLE = 0.9
LEAST_PLACED_S = 0.01
LEAST_P_PLACE = 0.1  # below this there are too few paths for an interval

_END_COLUMNS = ("cm", "low_cm", "high_cm", "radius_cm", "x_cm", "y_cm")
COLUMNS = (
    "p_place",
    *(f"{end}_{column}" for end in ("from", "to") for column in _END_COLUMNS),
    *("direction", "p_direction", "heading_deg"),
    *("replay_speed_m_s", "replay_speed_low_m_s", "replay_speed_high_m_s"),
)
_LIMITS = ((1 - CREDIBLE) / 2, (1 + CREDIBLE) / 2)
_COMPASS = ("+x", "+x+y", "+y", "-x+y", "-x", "-x-y", "-y", "+x-y")
_COMPASS_WORDS = tuple(f"towards {point}" for point in _COMPASS)


def share_column(region: str) -> str:
    return f"share_{region}"


def describe_paths(
    paths: NDArray[np.int32],
    during: NDArray[np.bool_],
    step_s: float,
    track: Track,
    regions: Mapping[str, NDArray[np.bool_]],
    rng: np.random.Generator,
) -> dict[str, Any]:
    """An event's `COLUMNS` and its regions' shares; those that are unknown are left out.

    A path's trajectory is its unbroken run of places that overlaps the event most.

    Args:
        paths: (paths, steps) the replayed bin, or -1 where none is.
        during: (steps,) the steps of the event as it was detected.
        regions: (bins,) for each name.
    """
    placed = paths >= 0
    run = np.cumsum(~placed, axis=1)  # the same number all through a run of places
    width = paths.shape[1] + 1
    overlapping = (run + width * np.arange(len(paths))[:, None])[placed & during]
    overlaps = np.bincount(overlapping, minlength=width * len(paths)).reshape(-1, width)
    inside = placed & (run == overlaps.argmax(axis=1)[:, None])
    least = max(2, min(LEAST_PLACED_S / step_s, during.sum() / 2))
    has_place = overlaps.any(axis=1) & (inside.sum(axis=1) >= least)
    found: dict[str, Any] = {"p_place": has_place.mean()}
    if found["p_place"] < LEAST_P_PLACE:
        return found

    paths, inside = paths[has_place], inside[has_place]
    first, steps, each = inside.argmax(axis=1), inside.sum(axis=1), np.arange(len(paths))
    starts, ends = paths[each, first], paths[each, first + steps - 1]
    for name, bins in (("from", starts), ("to", ends)):
        found |= {f"{name}_{key}": value for key, value in _place(bins, track, rng).items()}
    speeds = track.distances_cm[starts, ends] / ((steps - 1) * step_s) / 100
    found |= zip(COLUMNS[-3:], np.quantile(speeds, (0.5, *_LIMITS)), strict=True)
    found |= _direction(paths, inside, starts, ends, track)
    for name, region in regions.items():
        found[share_column(name)] = np.mean((region[paths] & inside).sum(axis=1) / steps)
    return found


def _place(bins: NDArray[np.int32], track: Track, rng: np.random.Generator) -> dict[str, float]:
    """The bin that is nearest to the samples along the track, and their spread."""
    seen, counts = np.unique(bins, return_counts=True)
    centre = seen[np.argmin(track.distances_cm[np.ix_(seen, seen)] @ counts)]
    radius_cm = np.quantile(track.distances_cm[centre, bins], CREDIBLE)
    place = {"cm": track.linear_cm[centre], "radius_cm": radius_cm + track.widths_cm[centre] / 2}
    place["x_cm"], place["y_cm"] = track.centres_cm[centre]
    if not track.is_grid:
        anywhere_cm = track.widths_cm[bins] * rng.uniform(-0.5, 0.5, len(bins))
        place["low_cm"], place["high_cm"] = np.quantile(
            track.linear_cm[bins] + anywhere_cm, _LIMITS
        )
    return place


def _direction(
    paths: NDArray[np.int32],
    inside: NDArray[np.bool_],
    starts: NDArray[np.int32],
    ends: NDArray[np.int32],
    track: Track,
) -> dict[str, Any]:
    moved_cm = track.centres_cm[ends] - track.centres_cm[starts]
    mean_cm = moved_cm.mean(axis=0)
    heading_deg = np.degrees(np.arctan2(mean_cm[1], mean_cm[0])) % 360
    if track.is_grid:
        word, chance = _COMPASS_WORDS[round(heading_deg / 45) % 8], np.mean(moved_cm @ mean_cm > 0)
    else:
        path, step = np.nonzero(inside[:, 1:] & inside[:, :-1] & (paths[:, 1:] != paths[:, :-1]))
        before, after = paths[path, step], paths[path, step + 1]
        hops_cm = track.linear_cm[after] - track.linear_cm[before]
        # A hop across a junction or the seam of a circle jumps on the axis, and says nothing.
        along = abs(hops_cm) <= track.distances_cm[before, after] + 1e-6
        net_cm = np.bincount(path, hops_cm * along, len(paths))
        ways = ("up", np.mean(net_cm > 1e-6)), ("down", np.mean(net_cm < -1e-6))
        word, chance = max(ways, key=lambda way: way[1])
    if chance < _LIMITS[1]:
        return {"direction": "unclear", "p_direction": chance}
    return {"direction": word, "p_direction": chance, "heading_deg": heading_deg}
