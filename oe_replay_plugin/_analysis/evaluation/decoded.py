"""What a model finds in a set of features, with no rule acting."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._analysis.decoding.smoothing import nearest_bins
from oe_replay_plugin._config import Config, override
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting.spikes.cells import shuffle_cells
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._pipeline import Decoder

from .place import Running

SHUFFLES = 3


@dataclass(frozen=True)
class Found:
    """Attributes:
    events, traits: as in `Result`.
    """

    events: NDArray[Any]
    traits: NDArray[Any]

    @property
    def triggers_s(self) -> NDArray[np.float64]:
        return self.events["trigger_s"]

    @property
    def replays(self) -> int:
        return int(self.traits["is_replay"].sum())


def _decoder(model: Model, features: Features, config: Config, use: str) -> Decoder:
    config = override(config.model_copy(update={"rules": ()}), decoder={"use": use})
    return Decoder.for_features(model, features, config)


def find(model: Model, features: Features, config: Config, use: str) -> Found:
    decoder = _decoder(model, features, config, use)
    parts = [(part.events, part.traits) for part in decoder.chunks(features)]
    last = decoder.finish()
    return Found(*map(np.concatenate, zip(*parts, (last.events, last.traits), strict=True)))


def find_shuffled(
    model: Model,
    features: Features,
    cells: NDArray[np.int64],
    config: Config,
    count: int = SHUFFLES,
) -> Found:
    """The events of so many shuffles of the cells together, from spikes alone."""
    rng = np.random.default_rng(config.decoder.seed)
    runs = [
        find(model, shuffle_cells(features, cells, rng), config, "spikes") for _ in range(count)
    ]
    return Found(*(np.concatenate([getattr(r, n) for r in runs]) for n in ("events", "traits")))


def decoded_bins(
    model: Model, features: Features, config: Config, running: Running
) -> NDArray[np.int64]:
    """(ticks,) where the spikes alone put the animal, with its position withheld."""
    assert model.track is not None
    blind = features.without("position", "lfp")
    chunks = _decoder(model, blind, config, "spikes").chunks(blind)
    times_s, position_cm = map(
        np.concatenate, zip(*((part.time, part.position_cm) for part in chunks), strict=True)
    )
    steps = np.maximum(np.searchsorted(times_s, running.times_s, "right") - 1, 0)
    return nearest_bins(model.track, position_cm[steps])
