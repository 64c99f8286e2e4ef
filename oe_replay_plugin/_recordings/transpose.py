"""From a file's rows of int16 to channels of float32, in one pass."""

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._native.compiling import offline

_TILE_SAMPLES = 256


def scale_into(
    result: NDArray[np.float32], first: int, block: NDArray[np.int16], scale: NDArray[np.float32]
) -> None:
    """Put C-ordered `block` (samples, channels) times `scale` into `result` (channels, first:).

    Gathering down a column is the slow part, so four channels are gathered as one int64.
    """
    samples, channels = block.shape
    fours: NDArray[np.int64] = np.ndarray(
        (samples, channels // 4), np.int64, block.data, strides=(2 * channels, 8)
    )
    _scale_into(result, first, block, fours, scale)


@offline
def _scale_into(
    result: NDArray[np.float32],
    first: int,
    block: NDArray[np.int16],
    fours: NDArray[np.int64],
    scale: NDArray[np.float32],
) -> None:
    gathered = np.empty(_TILE_SAMPLES, np.int64)
    for start in range(0, len(block), _TILE_SAMPLES):
        tile = fours[start : start + _TILE_SAMPLES]
        for channel in range(len(scale)):
            group, place = divmod(channel, 4)
            if group == fours.shape[1]:
                for sample in range(len(tile)):
                    gathered[sample] = np.int64(block[start + sample, channel]) << 16 * place
            elif place == 0:
                for sample in range(len(tile)):
                    gathered[sample] = tile[sample, group]
            target, step = result[channel, first + start :], scale[channel]
            for sample in range(len(tile)):
                target[sample] = np.float32(np.int16(gathered[sample] >> 16 * place)) * step
