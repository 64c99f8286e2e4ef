"""Finding things in an NWB 2 file.

NWB is read with h5py, which pynwb brings, and not with pynwb itself. The GUI's files depart from
the schema (they state the scale twice and keep sample numbers in `sync`), and pynwb builds and
checks every object of a file, with a lab's extensions, where one array is wanted. The tests read
files that pynwb wrote and compare with what it reads.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._errors import ReplayError, import_extra

_CHUNK_CACHE_BYTES = 1 << 27  # so that reading on does not unpack the same chunks again


def open_nwb(path: Path) -> Any:
    """The file as an `h5py.File`."""
    h5py = import_extra("h5py", "formats")
    try:
        return h5py.File(path, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES, rdcc_nslots=10007)
    except OSError as error:
        raise ReplayError(
            f"{path} cannot be opened as NWB ({error}). Close any program that is writing it, "
            "or restore it if it was cut short."
        ) from error


def text(value: Any) -> str:
    """An attribute or a scalar dataset as a string."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def find_series(file: Any, root: str, kind: str, depth: int = 3) -> Iterator[Any]:
    """The groups of one neurodata type, at most `depth` levels below `root`."""
    group = file.get(root)
    for name in group if hasattr(group, "keys") else ():
        child = group.get(name)
        if child is not None and text(child.attrs.get("neurodata_type")) == kind:
            yield child
        elif depth > 1:
            yield from find_series(group, name, kind, depth - 1)


def series_times(series: Any) -> NDArray[np.float64]:
    """(rows,) the times of a short series, in seconds on the file's clock."""
    if "timestamps" in series:
        return np.asarray(series["timestamps"], np.float64)
    start = series["starting_time"]
    return float(start[()]) + np.arange(len(series["data"])) / float(start.attrs["rate"])


def clock_origin(file: Any) -> str:
    """The moment from which the file's times count."""
    origin = file.get("timestamps_reference_time")
    return "" if origin is None else text(origin[()])
