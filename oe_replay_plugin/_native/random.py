"""Seeded random numbers whose state lives in a bundle (SplitMix64)."""

import numpy as np

from .bundle import Bundle
from .compiling import inner


class Generator(Bundle):
    state: int


@inner
def uniform(generator: Generator) -> float:
    """The next number in [0, 1)."""
    bits = np.uint64(generator.state) + np.uint64(0x9E3779B97F4A7C15)
    generator.state = int(np.int64(bits))
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53
