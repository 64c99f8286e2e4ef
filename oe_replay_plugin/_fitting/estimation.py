"""Maximum likelihood for the few numbers that only the whole filter can judge."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from oe_replay_plugin._config import Config
from oe_replay_plugin._features import Features
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._pipeline import Decoder

from .calibration import offline_config, stretches

_MOST_SECONDS = 120.0


def likeliest(
    build: Callable[[float], Model], limits: tuple[float, float], features: Features, config: Config
) -> float:
    """The value within `limits` whose model gives the data the highest likelihood, to about 10%."""

    def cost(log_value: float) -> float:
        total = 0.0
        for stretch in stretches(features, _MOST_SECONDS):
            decoder = Decoder(build(float(np.exp(log_value))), offline_config(config, "both"))
            for _ in decoder.chunks(stretch):
                pass
            total -= decoder.core.filter.log_likelihood
        return total

    found = optimize.minimize_scalar(cost, bounds=np.log(limits), options={"xatol": 0.2})
    return float(np.exp(found.x))
