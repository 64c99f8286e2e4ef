"""A simulated experiment that disrupts one arm's replays, with docs/experiment.toml as it stands.

    python benchmarks/two_arms.py [--seeds 1 2] [--seconds 200]

Each animal is fitted on its first three minutes. The rest runs in closed loop, with the stimulus
artefact in the data. A stimulus counts from its buffer's end, and is on target only if a replay of
the target arm is under way then. The rule was chosen on seed 0. Exits with 1 if a goal is missed.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from oe_replay_plugin._config import Config, load_config
from oe_replay_plugin._fitting import fit
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._pipeline import Pipeline
from sim_stream._animal.animal import Animal
from sim_stream._animal.settings import AnimalSettings
from sim_stream._stream.stimulator import Stimulator

CONFIG = Path(__file__).parents[1] / "docs" / "experiment.toml"
BUFFERS = (90, 696)  # 3 and 23 ms
LEAST_ON_TARGET, LEAST_HIT = 0.9, 0.7
_LATE_S = 0.1


def close_loop(
    animal: Animal, model: Model, config: Config, start_s: int, buffers: tuple[int, ...]
) -> dict[int, list[float]]:
    """For each buffer size, the times at which the first rule's stimuli can leave the computer."""
    rate, wires = animal.sample_rate, range(4 * animal.settings.tetrodes)
    first, stretch = int(start_s * rate), 3 * int(np.lcm.reduce(buffers))
    pipelines = {size: Pipeline(model, config, rate, animal.channel_names) for size in buffers}
    stimulators = {size: Stimulator(rate, wires) for size in buffers}
    stimuli_s: dict[int, list[float]] = {size: [] for size in buffers}
    for start in range(first, animal.sample_count, stretch):
        data = animal.read(start, start + stretch)
        for size, pipeline in pipelines.items():
            for offset in range(0, data.shape[1], size):
                buffer = data[:, offset : offset + size].copy()
                stimulators[size].apply(buffer)
                for _, line, rising in pipeline.process(buffer).edges:
                    if rising and line == config.rules[0].line:
                        stimulators[size].trigger(pipeline.samples)
                        stimuli_s[size].append(start_s + pipeline.samples / rate)
    return stimuli_s


def count(stimuli_s: list[float], replays: pd.DataFrame, arm: str) -> dict[str, int]:
    """Where the stimuli fell, and how many of the arm's replays they hit."""
    times = np.array(stimuli_s)[:, None]
    start, end = replays[["start_s", "end_s"]].to_numpy().T
    target = (replays["arm"] == arm).to_numpy()
    during, after = (start <= times) & (times < end), (end <= times) & (times < end + _LATE_S)
    return {
        "stimuli": len(times),
        "on target": int(during[:, target].any(axis=1).sum()),
        "too late": int(after[:, target].any(axis=1).sum()),
        "other arm": int((during | after)[:, ~target].any(axis=1).sum()),
        "replays": int(target.sum()),
        "hit": int(during[:, target].any(axis=0).sum()),
    }


def experiment(
    seed: int, seconds: int, fit_s: int = 180, buffers: tuple[int, ...] = BUFFERS
) -> pd.DataFrame:
    """One animal's counts, with a row for each buffer size."""
    config = load_config(CONFIG)
    tetrodes, arm = len(config.channels.electrodes), str(config.rules[0].region)
    animal = Animal(AnimalSettings(fit_s + seconds, seed, tetrodes, track="two-arm"))
    model = fit(animal, config, stop_s=fit_s)
    replays = animal.events[animal.events["start_s"] > fit_s]
    return pd.DataFrame(
        {"seed": seed, "buffer_ms": round(1000 * size / animal.sample_rate)}
        | count(stimuli_s, replays, arm)
        for size, stimuli_s in close_loop(animal, model, config, fit_s, buffers).items()
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--seconds", type=int, default=200, help="of closed loop for each animal")
    options, tables = parser.parse_args(), []
    for seed in options.seeds:
        tables.append(experiment(seed, options.seconds))
        print(tables[-1].to_string(index=False), flush=True)
    total = pd.concat(tables).drop(columns="seed").groupby("buffer_ms").sum()
    on_target, hit = total["on target"] / total["stimuli"], total["hit"] / total["replays"]
    shares = total.assign(**{"on target, %": 100 * on_target, "hit, %": 100 * hit})
    print(f"\nAll seeds\n{shares.round(1).to_string()}")
    return 0 if on_target.min() >= LEAST_ON_TARGET and hit.min() >= LEAST_HIT else 1


if __name__ == "__main__":
    sys.exit(main())
