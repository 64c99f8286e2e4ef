"""The simulated animal that tests share, and its fitted model."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from oe_replay_plugin._config import load_config
from oe_replay_plugin._fitting.extraction import extract_features
from oe_replay_plugin._model.storage import load_model
from oe_replay_plugin._recordings import load_features, open_recording, save_features
from tests.helpers.models import made_once

SECONDS, FITTED_UNTIL_S = 120, 80


@dataclass
class Fitted:
    """A `simulate` folder, and a model fitted on its first 80 s."""

    folder: Path

    @property
    def config_path(self):
        return self.folder / "replay.toml"

    @property
    def model_path(self):
        return self.folder / "model.npz"

    @cached_property
    def config(self):
        return load_config(self.config_path)

    @cached_property
    def model(self):
        return load_model(self.model_path)

    @cached_property
    def recording(self):
        return open_recording(self.folder)

    @cached_property
    def truth(self):
        return np.loadtxt(self.folder / "truth.csv", delimiter=",", skiprows=1)

    @cached_property
    def features(self):
        def make(path):
            found = extract_features(self.recording, self.config, self.model.stream)
            save_features(path, found)

        return load_features(made_once("fitted.npz", make))
