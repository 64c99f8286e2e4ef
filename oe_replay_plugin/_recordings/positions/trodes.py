"""The .videoPositionTracking file of SpikeGadgets' Trodes, which neo does not read."""

import re
from pathlib import Path

import numpy as np

from oe_replay_plugin._errors import ReplayError, suggestion

from .frames import Frames

_END = re.compile(rb"<End settings>\r?\n")
_LIGHTS = {"1": ("xloc", "yloc"), "2": ("xloc2", "yloc2")}


def read_trodes(path: Path, part: str | None) -> Frames:
    """The first light, or with `part` "2" the second. Trodes writes 0, 0 for a lost frame."""
    raw = path.read_bytes()
    end = _END.search(raw, 0, 65536)
    if end is None:
        raise ValueError("it has no <End settings> line")
    lines = raw[: end.start()].decode("latin-1").lower().splitlines()
    settings = {key.strip(): value for key, _, value in (line.partition(":") for line in lines)}
    fields = re.findall(r"<(\w+) (\w+)>", settings["fields"])
    dtype = np.dtype([(name, np.dtype(kind).newbyteorder("<")) for name, kind in fields])
    records = np.frombuffer(raw, dtype, (len(raw) - end.end()) // dtype.itemsize, end.end())
    if (part or "1") not in _LIGHTS:
        raise ReplayError(f"{path} has no light '{part}'. {suggestion(str(part), _LIGHTS)}")
    position = np.column_stack([records[name] for name in _LIGHTS[part or "1"]]).astype(float)
    position[(position == 0).all(axis=1)] = np.nan
    pixels_per_cm = float(settings.get("pixel scale", "0").split()[0])
    return Frames(
        position,
        times_s=records["time"] * 1.0 / float(settings["clockrate"]),
        cm_per_unit=1 / pixels_per_cm if pixels_per_cm > 0 else None,
    )
