"""From whatever `fit` and `decode` are given to a recording or features."""

from pathlib import Path
from typing import Any

from oe_replay_plugin._config.schema import Config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._features import Features

from .base import Recording
from .formats.spike_interface import SpikeInterfaceRecording, is_a
from .opening import open_input
from .units import units_alone


def as_source(thing: Any, config: Config | None = None) -> Recording | Features:
    """Take a `Recording`, `Features`, a path, or SpikeInterface's recording or sorting."""
    config = config or Config()
    if isinstance(thing, Recording | Features):
        return thing
    if isinstance(thing, str | Path):
        return open_input(Path(thing), config)
    if is_a(thing, "BaseRecording"):
        return SpikeInterfaceRecording(thing, config.recording)
    if is_a(thing, "BaseSorting"):
        return units_alone(thing, config)
    raise ReplayError(
        f"The input is a {type(thing).__name__}. Give a path, a recording, features, or a "
        "recording or a sorting of SpikeInterface's."
    )
