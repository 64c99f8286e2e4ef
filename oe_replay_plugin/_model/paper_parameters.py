"""The constants of the paper's simulation, shared by its simulator and its true model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

STEP_RATE_HZ = 1500.0
STEP_S = 1 / STEP_RATE_HZ

ONSET_PROBABILITY = 0.0003
STAY_PROBABILITY = 0.99

TRACK_LENGTH_CM = 187.0
START_CM = 90.0
WALK_SD_CM = 0.5  # in one step, for the animal and for a replay alike

LFP_NOISE_SD = 1.0

TETRODES = 9
PEAK_RATE_HZ = 400.0
FIELD_SD_CM = 10.0
MARK_SD = 10.0


@dataclass(frozen=True)
class Regime:
    """The oscillators of one replay state: one value an oscillator in each attribute.

    Attributes:
        loadings: (channels, oscillators, 2), the weight of each component in each LFP channel.
    """

    frequency_hz: tuple[float, ...]
    damping: tuple[float, ...] = (0.98, 0.98, 0.98, 0.98)
    variance: tuple[float, ...] = (25.0, 25.0, 25.0, 25.0)
    loadings: tuple[tuple[tuple[float, float], ...], ...] = (
        ((1.0, 0.0), (1.0, 0.0), (1.0, 0.0), (1.0, 0.0)),
        ((1.0, -0.5), (-0.5, 1.0), (0.5, -1.0), (-0.5, 1.0)),
    )


# Indexed by the replay state.
REGIMES = (Regime((7.0, 9.0, 58.0, 82.0)), Regime((5.0, 14.0, 80.0, 168.0)))


@dataclass(frozen=True)
class PlaceCell:
    """One Gaussian mode of a tetrode's mark intensity; `mark` is its mean on all four channels."""

    tetrode: int
    centre_cm: float
    mark: float


PLACE_CELLS = (
    PlaceCell(0, 10.0, 370.0),
    PlaceCell(0, 170.0, 230.0),
    PlaceCell(1, 50.0, 350.0),
    PlaceCell(1, 150.0, 250.0),
    *(PlaceCell(i - 1, 20.0 * i - 40, 20.0 * i + 160) for i in range(3, TETRODES + 1)),
)

# Between position and the four marks, in that order.
CORRELATION = (
    (1.0, 0.6, 0.8, 0.7, 0.9),
    (0.6, 1.0, 0.7, 0.8, 0.6),
    (0.8, 0.7, 1.0, 0.6, 0.8),
    (0.7, 0.8, 0.6, 1.0, 0.7),
    (0.9, 0.6, 0.8, 0.7, 1.0),
)


def sigma(mark_sd: float = MARK_SD) -> NDArray[np.float64]:
    """The paper's Sigma: the (5, 5) covariance of a place cell's position and four marks."""
    scale = np.array([FIELD_SD_CM, mark_sd, mark_sd, mark_sd, mark_sd])
    return np.array(CORRELATION) * np.outer(scale, scale)


def marks_given_position(
    mark_sd: float = MARK_SD,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The marks' (4,) shift for each cm from the field's centre, and their (4, 4) covariance."""
    joint = sigma(mark_sd)
    slope = joint[0, 1:] / joint[0, 0]
    return slope, joint[1:, 1:] - np.outer(slope, joint[0, 1:])
