"""The config as the chain's output plugins make it true."""

from collections.abc import Mapping

from oe_replay_plugin._config import Config
from oe_replay_plugin._errors import ReplayError


def with_outputs(config: Config, stimulus_ms: Mapping[int, float]) -> Config:
    """With each rule's `stimulus_ms` at least as long as its output stays on.

    `stimulus_ms` has an entry for each line that drives a stimulator.
    """
    if (line := config.output.replay_line) in stimulus_ms:
        raise ReplayError(
            f"output.replay_line is {line}, but that line drives the chain's stimulator, so every "
            "event would stimulate. Give it another line, or run `oe-replay setup` again."
        )
    rules = tuple(
        rule.model_copy(update={"stimulus_ms": float(stimulus_ms[rule.line])})
        if stimulus_ms.get(rule.line, 0.0) > rule.stimulus_ms
        else rule
        for rule in config.rules
    )
    return config.model_copy(update={"rules": rules})


def idle_outputs(config: Config, stimulus_ms: Mapping[int, float]) -> list[str]:
    """A sentence on each output whose line no rule has any more."""
    return [
        f"The chain's output follows line {line}, which no rule has now. "
        "Run `oe-replay setup` again."
        for line in sorted(set(stimulus_ms) - {rule.line for rule in config.rules})
    ]
