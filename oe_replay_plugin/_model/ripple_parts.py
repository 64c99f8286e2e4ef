"""The parts of an `LfpModel` that only the default design has. Equations are in docs/model.md."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .checks import require, require_shape


@dataclass(frozen=True)
class Scaling:
    """The noise scale by which the conditioned LFP is divided, (L3) to (L5).

    Attributes:
        floor: the least noise variance, which sets how large a ripple must be.
        sides: (2, taps) pass what lies below and above the ripple band, with a usual power of 1.
        brief_s, bout_s: the time constants of running means of that power.
        weights: the noise variance that is implied by a unit of the brief mean below the band, of
            the brief mean above it, and of the long mean above it.
        ceiling: the largest mean square over the channels that the oscillators are shown.
        ceiling_s: the time constant with which a peak is forgotten.
    """

    floor: float
    sides: NDArray[np.float64]
    brief_s: float
    bout_s: float
    weights: tuple[float, float, float]
    ceiling: float
    ceiling_s: float

    def __post_init__(self) -> None:
        require_shape(self.sides, "sides", 2, None)
        require(1 <= self.sides.shape[1] <= 256, "sides must have 1 to 256 taps")
        positive = (self.floor, self.brief_s, self.bout_s, self.ceiling, self.ceiling_s)
        require(min(positive) > 0, "the floor, the ceiling and their times must be positive")
        require(
            len(self.weights) == 3 and min(self.weights) >= 0, "it needs 3 weights of 0 or more"
        )


@dataclass(frozen=True)
class SharpWave:
    """What a channel in stratum radiatum adds to the log likelihood of a ripple, (L9).

    Attributes:
        channel: which of the input's LFP channels it is.
        smoothing_s: the deflection is a fast running mean less a slow one, with these times.
        slope_per_uv_s, midpoint_uv: a second adds slope * (deflection - midpoint).
        limits_per_s: the least and the most that a second can add.
    """

    channel: int
    smoothing_s: tuple[float, float]
    slope_per_uv_s: float
    midpoint_uv: float
    limits_per_s: tuple[float, float]

    def __post_init__(self) -> None:
        require(0 <= self.channel < 8, "the radiatum channel must be one of the first 8")
        require_shape(np.array([self.smoothing_s, self.limits_per_s]), "a sharp wave's pairs", 2, 2)
        require(min(self.smoothing_s) > 0, "a sharp wave's times must be positive")
        require(self.limits_per_s[0] <= 0 <= self.limits_per_s[1], "its limits must include 0")
