"""Position from the SpatialSeries of an NWB file."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._recordings.nwb_file import (
    clock_origin,
    find_series,
    open_nwb,
    series_times,
    text,
)

from .frames import CM_PER_UNIT, MAX_POSITION_BYTES, Frames


def read_nwb(path: Path, part: str | None) -> Frames:
    """The only series, or those that `part` names with commas between them, such as two epochs."""
    with open_nwb(path) as file:
        found = [
            series
            for root in ("processing", "acquisition")
            for series in find_series(file, root, "SpatialSeries")
            if text(series.parent.attrs.get("neurodata_type"))
            not in ("CompassDirection", "EyeTracking")
        ]
        if not found:
            raise ReplayError(f"{path} has no SpatialSeries. Give another position file.")
        chosen = [_choose(found, name.strip(), path) for name in (part or "").split(",")]
        if sum(series["data"].nbytes for series in chosen) > MAX_POSITION_BYTES:
            raise ReplayError(
                f"The position in {path} is over the limit of {MAX_POSITION_BYTES / 1e6:g} MB. "
                "Name fewer series in position_file.part."
            )
        scales = {_cm_per_unit(series["data"]) for series in chosen}
        if len(scales) > 1:
            raise ReplayError(f"The series '{part}' of {path} differ in scale. Choose one.")
        position = np.concatenate([_coordinates(series, path) for series in chosen])
        times_s = np.concatenate([series_times(series) for series in chosen])
        if len(times_s) != len(position):
            raise ValueError(f"it has {len(times_s)} times for {len(position)} positions")
        return Frames(position, times_s, cm_per_unit=scales.pop(), clock_origin=clock_origin(file))


def _choose(found: list[Any], name: str, path: Path) -> Any:
    ending = f"/{name.strip('/')}".casefold() if name else ""
    matches = [series for series in found if series.name.casefold().endswith(ending)]
    if len(matches) != 1:
        raise ReplayError(
            f"Set position_file.part to the end of one of these series in {path}, or of several "
            f"with commas between them: {', '.join(series.name for series in found)}."
        )
    return matches[0]


def _cm_per_unit(data: Any) -> float | None:
    cm = CM_PER_UNIT.get(text(data.attrs.get("unit")).strip().lower())
    return cm and cm * float(data.attrs.get("conversion", 1.0))


def _coordinates(series: Any, path: Path) -> NDArray[np.float64]:
    """x and y: the first columns, unless the description names them, as the Frank lab's does."""
    data = series["data"]
    table = np.asarray(data, np.float64).reshape(len(data), *data.shape[1:] or (1,))
    names = [name.strip() for name in text(series.attrs.get("description")).split(",")]
    if "xloc" in names and "yloc" in names:
        table = table[:, [names.index("xloc"), names.index("yloc")]]
        table[(table == 0).all(axis=1)] = np.nan
    elif "video_frame_ind" in names:
        raise ReplayError(f"{series.name} in {path} has no xloc and yloc. Choose another series.")
    return table[:, :2] + float(data.attrs.get("offset", 0)) / float(
        data.attrs.get("conversion", 1)
    )
