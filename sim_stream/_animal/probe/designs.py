"""The probes that can be simulated, and how each sits in the brain. The tip is at y = 0."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

NEUROPIXELS_CHANNELS = 384
SHANK_PITCH_UM = 250.0


@dataclass(frozen=True, eq=False)
class Design:
    """Arrays are (sites,), in the order of the channels.

    Attributes:
        part: the part number of a Neuropixels; empty for another probe.
        shanks: from 0.
        offsets: how late the ADC reads each site, in samples.
        layer_um: (shanks,) the middle of the pyramidal layer. The radiatum is below it.
        surface_um: above this, sites are outside the brain.
        tetrodes: it has as many cells in the layer as so many tetrodes have.
        flat, noisy: the rows of two broken sites.
        two_bands: the AP band and the LFP are separate streams.
    """

    name: str
    part: str
    shanks: NDArray[np.int64]
    x_um: NDArray[np.float64]
    y_um: NDArray[np.float64]
    offsets: NDArray[np.float64]
    layer_um: tuple[float, ...]
    surface_um: float
    tetrodes: int
    flat: int
    noisy: int
    two_bands: bool = False

    @property
    def channel_names(self) -> tuple[str, ...]:
        word, first = "AP" if self.two_bands else "CH", 0 if self.part else 1
        return tuple(f"{word}{first + row}" for row in range(len(self.shanks)))

    @property
    def lfp_names(self) -> tuple[str, ...]:
        return tuple(f"LFP{row}" for row in range(len(self.shanks) * self.two_bands))

    @property
    def height_um(self) -> NDArray[np.float64]:
        """(sites,) above the layer, before any drift."""
        return self.y_um - np.array(self.layer_um)[self.shanks]


def _designs() -> dict[str, Design]:
    rows = np.arange(NEUROPIXELS_CHANNELS)
    row, column, one_shank = rows // 2, rows % 2, np.zeros_like(rows)
    block = rows // 48  # of a four-shank probe with the lowest 96 sites of each shank selected
    shanks = block // 4 * 2 + block % 2
    in_turn = row % 16 / 16
    line = np.arange(64)
    return {
        "neuropixels1": Design(
            *("Neuropixels 1.0", "NP1000", one_shank, 32.0 * column + 16 * (1 - row % 2)),
            *(20.0 * row, row % 12 / 13, (1800.0,), 3300.0, 8, 191, 77, True),
        ),
        "neuropixels2": Design(
            *("Neuropixels 2.0", "NP2003", one_shank, 32.0 * column, 15.0 * row, in_turn),
            *((1200.0,), 2550.0, 8, 127, 250),
        ),
        "neuropixels2-4shank": Design(
            *("Neuropixels 2.0, four shanks", "NP2013", shanks),
            *(32.0 * column + SHANK_PITCH_UM * shanks, 15.0 * (row % 24 + block % 4 // 2 * 24)),
            *(in_turn, (400.0, 440.0, 465.0, 475.0), np.inf, 16, 5, 250),
        ),
        "linear64": Design(
            *("64-channel linear probe", "", 0 * line, 0.0 * line, 20.0 * line, 0.0 * line),
            *((600.0,), np.inf, 6, 9, 55),
        ),
    }


DESIGNS = _designs()
