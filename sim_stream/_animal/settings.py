"""What can be chosen about a simulated animal, and its random numbers."""

from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np

from oe_replay_plugin._errors import ReplayError, suggestion

from .faults import Fault
from .maze import MAZES, Maze

_LIMITS = {
    "seconds": (0.1, 86_400),
    "seed": (0, 2**32 - 1),
    "tetrodes": (1, 96),
    "sample_rate": (15_000, 50_000),
}


class Draw(IntEnum):
    """The independent streams of random numbers."""

    CELLS = auto()
    LAYER = auto()
    BOUTS = auto()
    REPLAYS = auto()
    RIPPLE = auto()
    BACKGROUND = auto()
    SPIKES = auto()
    NOISE_BANK = auto()
    NOISE = auto()
    FAULT = auto()


@dataclass(frozen=True)
class AnimalSettings:
    """One recording of one animal. `seconds` and `asleep` leave its cells and tetrodes the same."""

    seconds: float = 180.0
    seed: int = 0
    tetrodes: int = 8
    sample_rate: float = 30_000
    track: str = "linear"
    asleep: bool = False
    faults: tuple[Fault, ...] = ()

    def __post_init__(self) -> None:
        for name, (least, most) in _LIMITS.items():
            value, whole = getattr(self, name), name != "seconds"
            if not least <= value <= most or (whole and value % 1):
                raise ReplayError(
                    f"Cannot simulate with {name} = {value}. "
                    f"Choose a {'whole ' if whole else ''}number from {least} to {most}."
                )
        if self.track not in MAZES:
            raise ReplayError(f"There is no track '{self.track}'. {suggestion(self.track, MAZES)}")

    @property
    def maze(self) -> Maze:
        return MAZES[self.track]

    def rng(self, draw: Draw, index: int = 0) -> np.random.Generator:
        """The generator of one purpose and one second or event, whatever was drawn before."""
        asleep = self.asleep and draw not in (Draw.CELLS, Draw.LAYER)
        return np.random.default_rng([int(self.seed), int(draw), int(asleep), int(index)])
