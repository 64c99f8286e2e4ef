"""What the figures have in common."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from numpy.typing import NDArray

INK, GREY, BLUE, ORANGE, GREEN = "#1d2733", "#8a94a0", "#0072B2", "#D55E00", "#009E73"
FULL_INCHES, HALF_INCHES, THIRD_INCHES = 10.8, 5.25, 3.45
_DPI = 130
_STYLE = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Make and save figures in this block, and the user's matplotlibrc has no effect on them."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(
    width: float, height: float, rows: int = 1, columns: int = 1, **options: Any
) -> tuple[Figure, list[Any]]:
    """A figure of this size in inches, and its axes row by row."""
    figure = Figure((width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return buffer.getvalue()


def on_even_axis(
    bins_cm: NDArray[np.float64], values: NDArray[Any]
) -> tuple[NDArray[np.float64], tuple[float, float]]:
    """`values` (n, bins) as (n, pixels), NaN between a track's edges, and the axis's limits."""
    width_cm = float(np.median(np.diff(bins_cm))) if len(bins_cm) > 1 else 1.0
    limits = float(bins_cm[0] - width_cm / 2), float(bins_cm[-1] + width_cm / 2)
    pixels = min(2 * round((limits[1] - limits[0]) / width_cm), 2048)
    places = np.linspace(*limits, 2 * pixels + 1)[1::2]
    nearest = np.searchsorted((bins_cm[1:] + bins_cm[:-1]) / 2, places)
    on_track = abs(bins_cm[nearest] - places) <= 0.75 * width_cm
    return np.where(on_track, values[:, nearest], np.nan), limits


def as_map(
    cells: NDArray[np.int64], cell_cm: float, values: NDArray[Any]
) -> tuple[NDArray[np.float64], dict[str, Any]]:
    """An image of a grid's (bins,) values, and the arguments that `imshow` needs to place it."""
    low, high = cells.min(0), cells.max(0) + 1
    image = np.full((high - low)[::-1], np.nan)
    image[tuple((cells - low).T[::-1])] = values
    return image, {"extent": np.column_stack([low, high]).ravel() * cell_cm, "origin": "lower"}
