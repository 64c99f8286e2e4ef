"""What every reader of a position file returns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MAX_POSITION_BYTES = 500_000_000

CM_PER_UNIT = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 100.0),
    **dict.fromkeys(("cm", "centimeter", "centimeters", "centimetre", "centimetres"), 1.0),
    **dict.fromkeys(("mm", "millimeter", "millimeters", "millimetre", "millimetres"), 0.1),
}


@dataclass(frozen=True)
class Frames:
    """Frames in the file's order and units.

    Attributes:
        position: (frames, 1 or 2); NaN where a frame was lost.
        times_s: (frames,) on the file's clock, if it has one.
        numbers: (frames,) the camera's count, if the file has one.
        cm_per_unit: the scale, if the file states one.
        clock_origin: the moment from which an NWB file's times count.
    """

    position: NDArray[np.float64]
    times_s: NDArray[np.float64] | None = None
    numbers: NDArray[np.float64] | None = None
    cm_per_unit: float | None = None
    clock_origin: str | None = None
