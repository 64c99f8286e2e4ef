"""A picture of a track: the path, numbered nodes and edges, regions, and where the animal ran."""

import io
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, colors, patches
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from oe_replay_plugin._config.rig import RegionConfig
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._files import atomic
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._model.survey import FARTHEST_CM
from oe_replay_plugin._model.track import Track

from .report.drawing import GREY, INK, house_style

_MAKER = "oe-replay track picture"
_UNVISITED = "#E4002B"
_REGION_COLOURS = ("#F3C566", "#6FCFB0", "#E5A9CB", "#B3A0EE", "#D9E05A", "#C4A484", "#7FE3EA")
_COVERAGE = colors.ListedColormap(colormaps["Blues"](np.linspace(0.25, 1, 128)))
_MOST_FRAMES, _MOST_REGIONS, _MOST_NUMBERS, _LONGEST_NAME = 60_000, 16, 80, 28
_SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


@dataclass(frozen=True, eq=False)
class TrackView:
    """What to draw. Any part but the track may be missing.

    Attributes:
        path_cm: (frames, 1 or 2); NaN in a lost frame.
        running_s: (bins,) the seconds of running.
    """

    track: Track
    title: str
    regions: Sequence[RegionConfig] = ()
    path_cm: NDArray[np.float64] | None = None
    running_s: NDArray[np.float64] | None = None

    @classmethod
    def of_model(cls, model: Model, title: str, regions: Sequence[RegionConfig]) -> "TrackView":
        """With the path and the coverage that `fit` stored, as far as they are there and sound."""
        assert model.track is not None
        path_cm, running_s = (
            _numbers(model.diagnostics.get(k)) for k in ("path_cm", "occupancy_s")
        )
        return cls(
            model.track,
            title,
            regions,
            path_cm if path_cm.shape[1:] in ((1,), (2,)) else None,
            running_s if running_s.shape == (model.track.n_bins,) else None,
        )


def picture_beside(output: Path) -> Path:
    """Such as model.track.png for model.npz."""
    return output.with_name(f"{output.stem}.track.png")


def write_picture(view: TrackView, path: Path, force: bool) -> tuple[bool, str]:
    """Whether it was written, and a sentence that says so or why not. A bad path does not raise.

    An earlier picture of a track is replaced, and any other file only with `force`.
    """
    try:
        if os.path.lexists(path) and not (force or _is_ours(path)):
            return False, (
                f"The track's picture was not written, because {path} is some other file. "
                "Choose another --picture, or add --force."
            )
        with house_style():
            draw_track(view).savefig(
                image := io.BytesIO(), format="png", dpi=130, metadata={"Software": _MAKER}
            )
        with atomic(path) as scratch:
            scratch.write_bytes(image.getvalue())
    except (OSError, ValueError, RuntimeError, MemoryError) as error:
        return False, (
            f"The track's picture could not be written to {path} ({error}). "
            "Choose another --picture."
        )
    return True, f"Wrote {path}, a picture of the track."


def draw_track(view: TrackView) -> Figure:
    """The track from above, and below that its linear axis, unless it is a grid."""
    track, regions = view.track, _regions(view)
    low, high = _limits_cm(view)
    heights = [float(np.clip(6.4 * (high - low)[1] / (high - low)[0], 1.8, 6.0))]
    heights += [] if track.is_grid else [1.1, 0.2 + 0.17 * len(regions)][: 1 + bool(regions)]
    figure = Figure((9.5, sum(heights) + 1.4), layout="constrained")
    above, *below = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    above.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x (cm)", ylabel="y (cm)")
    above.set_aspect("equal")
    figure.suptitle(_plain(view.title, 110), parse_math=False)

    key: list[tuple[Any, str]] = []
    if view.path_cm is not None:
        layer = 3 if track.is_grid else 1
        above.plot(*_path(view.path_cm).T, color=GREY, linewidth=0.35, alpha=0.7, zorder=layer)
        key.append((Line2D([], [], color=GREY), "path"))
    shades = np.tile(colors.to_rgba("#C9D3DD"), (track.n_bins, 1))
    if view.running_s is not None:
        top_s = max(float(np.percentile(view.running_s, 95)), 0.1)
        scale = ScalarMappable(colors.Normalize(0, top_s), _COVERAGE)
        shades, unvisited = scale.to_rgba(view.running_s), ~(view.running_s > 0)
        shades[unvisited] = colors.to_rgba(_UNVISITED)
        bar = above.inset_axes((1.03, 0, 0.025, 1))
        figure.colorbar(scale, bar, label="running in a bin (s)", extend="max")
        never = f"no running ({unvisited.sum()} of {track.n_bins} bins)"
        key.append((patches.Patch(color=_UNVISITED), never))
    if track.is_grid:
        _draw_grid(above, track, shades, regions)
    else:
        _draw_graph(above, track, shades, regions)
        _draw_axis(below, view, shades, regions)
        key += [
            (Line2D([], [], color=INK, marker="o", linestyle=""), "node"),
            (Line2D([], [], color=INK, marker="s", fillstyle="none", linestyle=""), "edge"),
        ]
    key += [(patches.Patch(color=colour), name) for name, colour, _ in regions]
    if (left_out := len(view.regions) - len(regions)) > 0:
        key.append((patches.Patch(visible=False), f"{left_out} more regions are not drawn"))
    if key:
        legend = figure.legend(*zip(*key, strict=True), loc="outside lower center", ncols=4)
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


_Region = tuple[str, str, NDArray[np.bool_]]  # its label, its colour and its (bins,)


def _regions(view: TrackView) -> list[_Region]:
    found = []
    for number, region in enumerate(view.regions[:_MOST_REGIONS]):
        name = f"“{_plain(region.name, _LONGEST_NAME)}”"
        try:
            inside = view.track.region(region)
        except ReplayError:
            name, inside = f"{name} is not on this track", np.zeros(view.track.n_bins, bool)
        found.append((name, _REGION_COLOURS[number % len(_REGION_COLOURS)], inside))
    return found


def _draw_graph(axes: Axes, track: Track, shades: NDArray, regions: list[_Region]) -> None:
    ends = track.nodes_cm[track.edges]
    directions = (ends[:, 1] - ends[:, 0]) / track.edge_lengths_cm[:, None]
    half = directions[track.bin_edge] * track.widths_cm[:, None] / 2
    bins = np.stack([track.centres_cm - half, track.centres_cm + half], axis=1)
    for (_, colour, inside), depth in zip(regions, _depths(regions), strict=True):
        style = {"linewidths": 17 + 8 * depth, "zorder": 0.9 - depth / 100, "antialiaseds": False}
        axes.add_collection(LineCollection(list(bins[inside]), colors=colour, **style))
    axes.add_collection(LineCollection(list(bins), colors=shades, linewidths=6, zorder=3))
    label: dict[str, Any] = {"ha": "center", "va": "center", "zorder": 5}
    for edge, (first, last) in enumerate(ends[:_MOST_NUMBERS]):
        box = {"boxstyle": "square,pad=0.25", "fc": "white", "ec": INK, "lw": 0.7}
        x, y = (first + last) / 2
        axes.text(x, y, str(edge), color=INK, size=10, bbox=box, **label)
        arrow = {
            "arrowstyle": "-|>,head_length=0.8,head_width=0.25",
            "fc": "white",
            "ec": INK,
            "lw": 0.7,
            "shrinkA": 0,
        }
        tail, head = (first + share * (last - first) for share in (0.79, 0.8))
        axes.annotate("", head, tail, size=12, arrowprops=arrow | {"shrinkB": 0}, zorder=4)
    for node in np.unique(track.edges)[:_MOST_NUMBERS]:
        box = {"boxstyle": "circle,pad=0.2", "fc": INK, "ec": "none"}
        x, y = track.nodes_cm[node]
        axes.text(x, y, str(node), color="white", size=7, bbox=box, **label)


def _draw_axis(rows: list[Axes], view: TrackView, shades: NDArray, regions: list[_Region]) -> None:
    track, coverage = view.track, rows[0]
    heights = np.ones(track.n_bins) if view.running_s is None else np.nan_to_num(view.running_s)
    top = max(float(min(heights.max(), 2 * np.percentile(heights, 95))), 0.1)
    heights = np.where(heights > 0, heights, top)
    coverage.bar(track.linear_cm, heights, track.widths_cm, color=shades, linewidth=0)
    coverage.set_ylim(0, top)
    if view.running_s is None:
        coverage.set_yticks([])
    else:
        coverage.set_ylabel("running (s)")
    coverage.vlines(track.edge_start_cm, 0, top, color=INK, linewidth=0.6)
    middles_cm = (track.edge_start_cm + track.edge_lengths_cm / 2)[:_MOST_NUMBERS]
    word = "edge " * (len(middles_cm) <= 10)
    numbers = coverage.secondary_xaxis("top")
    numbers.set_xticks(middles_cm, [f"{word}{edge}" for edge in range(len(middles_cm))])
    numbers.tick_params(length=0)
    if regions:
        rows[1].sharex(coverage)
        coverage.tick_params(labelbottom=False)
        for row, (_, colour, inside) in enumerate(regions):
            spans = np.column_stack([track.linear_cm - track.widths_cm / 2, track.widths_cm])
            style: dict[str, Any] = {"color": colour, "lw": 0, "antialiased": False}
            rows[1].broken_barh(spans[inside].tolist(), (row - 0.4, 0.8), **style)
        rows[1].set_ylim(len(regions) - 0.5, -0.5)
        names = [_plain(region.name, 16) for region in view.regions[: len(regions)]]
        rows[1].set_yticks(range(len(names)), names, parse_math=False)
    rows[-1].set_xlabel("linear axis (cm)")


def _draw_grid(axes: Axes, track: Track, shades: NDArray, regions: list[_Region]) -> None:
    squares = (track.cells[:, None] + _SQUARE) * track.cell_cm
    axes.add_collection(PolyCollection(list(squares), facecolors=shades, zorder=2))
    for (_, colour, inside), depth in zip(regions, _depths(regions), strict=True):
        corners = track.cells[inside, None] + _SQUARE
        sides = np.sort(np.stack([corners, np.roll(corners, 1, 1)], 2), 2).reshape(-1, 4)
        sides, cells = np.unique(sides, axis=0, return_counts=True)
        outline = sides[cells == 1].reshape(-1, 2, 2) * track.cell_cm
        style = {"linewidths": 3 + 3 * depth, "zorder": 5 - depth / 100}
        axes.add_collection(LineCollection(list(outline), colors=colour, capstyle="round", **style))


def _depths(regions: list[_Region]) -> list[int]:
    """For each, a layer on which it hides no earlier region."""
    depths: list[int] = []
    for *_, inside in regions:
        under = (d for d, other in zip(depths, regions, strict=False) if (inside & other[2]).any())
        depths.append(max(under, default=-1) + 1)
    return depths


def _limits_cm(view: TrackView) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Room for the track and nearly all of the path, so that a wrong scale or offset shows."""
    track = view.track
    points = track.centres_cm if track.is_grid else track.nodes_cm[track.edges.ravel()]
    if view.path_cm is not None and np.isfinite(path := _path(view.path_cm)).any():
        points = np.vstack([points, np.nanpercentile(path, [1, 99], axis=0)])
    margin = 0.08 * np.ptp(points, axis=0).max() + track.cell_cm + 1
    return points.min(axis=0) - margin, points.max(axis=0) + margin


def _path(path_cm: NDArray[np.float64]) -> NDArray[np.float64]:
    """(frames, 2) thinned, and broken by NaN where the tracking jumps."""
    path = path_cm[(abs(path_cm) < FARTHEST_CM).all(axis=1)]
    path = np.pad(path[:: len(path) // _MOST_FRAMES + 1], ((0, 0), (0, 2 - path.shape[1])))
    if len(path) < 2:
        return path
    steps_cm = np.linalg.norm(np.diff(path, axis=0), axis=1)
    jumps = np.flatnonzero(steps_cm > max(15.0, 3 * np.percentile(steps_cm, 90)))
    return np.insert(path, jumps + 1, np.nan, axis=0)


def _plain(text: str, longest: int) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= longest else f"{text[: longest - 1]}…"


def _numbers(stored: Any) -> NDArray[np.float64]:
    try:
        return np.array(stored, np.float64)
    except (TypeError, ValueError):
        return np.zeros(0)


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(512)
    return start.startswith(b"\x89PNG") and f"tEXtSoftware\0{_MAKER}".encode() in start
