"""From a file's rows of int16 to channels of float32, in one pass."""

import numpy as np
from numpy.typing import NDArray

from ..native.compiling import offline

_TILE_SAMPLES = 128


@offline
def scale_into(
    result: NDArray[np.float32], first: int, block: NDArray[np.int16], scale: NDArray[np.float32]
) -> None:
    """Put `block` (samples, channels) times `scale` into `result` (channels, first:)."""
    for start in range(0, len(block), _TILE_SAMPLES):
        tile = block[start : start + _TILE_SAMPLES]
        for channel in range(len(scale)):
            target, step = result[channel, first + start :], scale[channel]
            for sample in range(len(tile)):
                target[sample] = np.float32(tile[sample, channel]) * step
