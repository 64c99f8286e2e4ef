"""The probes that can be simulated, and how each sits in the brain. The tip is at y = 0."""

from dataclasses import dataclass, replace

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
    x_um: NDArray[np.floating]
    y_um: NDArray[np.floating]
    offsets: NDArray[np.floating]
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
    def height_um(self) -> NDArray[np.floating]:
        """(sites,) above the layer, before any drift."""
        return self.y_um - np.array(self.layer_um)[self.shanks]


def _designs() -> dict[str, Design]:
    channels, line = np.arange(NEUROPIXELS_CHANNELS, dtype=np.int64), np.arange(64, dtype=np.int64)
    rows, columns = channels // 2, channels % 2
    blocks = channels // 48  # of a four-shank probe with the lowest 96 sites of each shank selected
    shanks = blocks // 4 * 2 + blocks % 2
    second = Design(
        name="Neuropixels 2.0",
        part="NP2003",
        shanks=0 * channels,
        x_um=32.0 * columns,
        y_um=15.0 * rows,
        offsets=rows % 16 / 16,
        layer_um=(1200.0,),
        surface_um=2550.0,
        tetrodes=8,
        flat=127,
        noisy=250,
    )
    first = replace(
        second,
        name="Neuropixels 1.0",
        part="NP1000",
        x_um=32.0 * columns + 16 * (1 - rows % 2),
        y_um=20.0 * rows,
        offsets=rows % 12 / 13,
        layer_um=(1800.0,),
        surface_um=3300.0,
        flat=191,
        noisy=77,
        two_bands=True,
    )
    four_shanks = replace(
        second,
        name="Neuropixels 2.0, four shanks",
        part="NP2013",
        shanks=shanks,
        x_um=32.0 * columns + SHANK_PITCH_UM * shanks,
        y_um=15.0 * (rows % 24 + blocks % 4 // 2 * 24),
        layer_um=(400.0, 440.0, 465.0, 475.0),
        surface_um=np.inf,
        tetrodes=16,
        flat=5,
    )
    linear = Design(
        name="64-channel linear probe",
        part="",
        shanks=0 * line,
        x_um=0.0 * line,
        y_um=20.0 * line,
        offsets=0.0 * line,
        layer_um=(600.0,),
        surface_um=np.inf,
        tetrodes=6,
        flat=9,
        noisy=55,
    )
    return {
        "neuropixels1": first,
        "neuropixels2": second,
        "neuropixels2-4shank": four_shanks,
        "linear64": linear,
    }


DESIGNS = _designs()
