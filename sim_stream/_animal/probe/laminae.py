"""The LFP across the depth of CA1: ripples in the layer, and the sharp wave in the radiatum."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sim_stream._animal.behaviour import Behaviour
from sim_stream._animal.field_potential import THETA_UV, FieldPotential
from sim_stream._animal.settings import AnimalSettings

RADIATUM_UM = -220.0
HEIGHTS_UM = np.array([-1900, -1100, -650, -420, -310, -220, -140, -70, 0, 70, 140, 300, 700, 1600])
_RIPPLE_SD_UM, _SHARP_WAVE_SD_UM = 80.0, 110.0


class Laminae(FieldPotential):
    """The LFP at each of `HEIGHTS_UM` above the layer."""

    def __init__(self, settings: AnimalSettings, behaviour: Behaviour) -> None:
        nodes = replace(settings, probe=None, drift_um=None, tetrodes=len(HEIGHTS_UM))
        super().__init__(nodes, behaviour)

        def bump(middle_um: float, sd_um: float) -> NDArray[np.float64]:
            return np.exp(-0.5 * ((HEIGHTS_UM[:, None] - middle_um) / sd_um) ** 2)

        self._ripple_gain = 0.02 + bump(0, _RIPPLE_SD_UM)
        self._ripple_lag = HEIGHTS_UM[:, None].clip(-200, 200) / 250
        self._sharp_wave_gain = 0.9 * bump(70, 90) - 5 * bump(RADIATUM_UM, _SHARP_WAVE_SD_UM)
        self._theta_uv = THETA_UV * (0.4 + 0.5 * bump(0, 300) + 1.2 * bump(-450, 200))
        self._theta_lag = np.pi * (-HEIGHTS_UM[:, None] / 450).clip(0, 1)


def depth_weights(heights_um: NDArray[np.floating]) -> NDArray[np.float32]:
    """(sites, heights) what each site has of the LFP at each of `HEIGHTS_UM`."""
    columns = [np.interp(heights_um, HEIGHTS_UM, one) for one in np.eye(len(HEIGHTS_UM))]
    return np.column_stack(columns).astype(np.float32)
