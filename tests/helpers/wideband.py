"""Made-up raw samples, and a config for their channels."""

import numpy as np
from scipy import signal

from oe_replay_plugin._config import parse_config

RATE = 30_000
RATES = (20_000, 25_000, 30_000, 32_000, 40_000)
# Mixed sizes, out of order, and more channels than one vector holds.
ELECTRODES = [[3], [1, 2], [7, 6, 5, 4], list(range(8, 20))]
LFP = [20, 1]


def wideband(rate=RATE, seconds=0.5, seed=0):
    """(21, samples) noise on an offset and a slow wave, with spikes of both signs."""
    rng, count = np.random.default_rng(seed), round(rate * seconds)
    data = rng.normal(0, 12, (21, count)) + rng.uniform(-900, 900, (21, 1))
    data += 150 * np.sin(2 * np.pi * 8 * np.arange(count) / rate)
    shape = signal.windows.gaussian(41, 1e-4 * rate)
    for channels in ELECTRODES:
        for at in rng.integers(300, count - 300, 40):
            sizes = rng.choice([-1, 1]) * rng.uniform(40, 450, (len(channels), 1))
            data[np.array(channels) - 1, at : at + 41] += sizes * shape
    return data.astype(np.float32)


def configured(channels=(), **tables):
    channels = {"electrodes": ELECTRODES, "lfp": LFP, **dict(channels)}
    return parse_config({"channels": channels, **tables})
