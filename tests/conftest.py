"""One simulated animal and its fitted model, shared by every test and every test process."""

import os
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest

from oe_replay_plugin._config import load_config
from oe_replay_plugin._fitting import fit
from oe_replay_plugin._model.storage import load_model, save_model
from oe_replay_plugin._recordings import open_recording
from sim_stream._animal.settings import AnimalSettings
from sim_stream._writing import write_simulation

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


@pytest.fixture(scope="session")
def fitted(tmp_path_factory):
    root = tmp_path_factory.getbasetemp()
    shared = Fitted((root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "fitted")
    failed = shared.folder / "failed"
    try:
        shared.folder.mkdir()
    except FileExistsError:  # another test process is making it
        while not shared.model_path.exists():
            assert not failed.exists(), "the shared model could not be fitted"
            time.sleep(0.2)
        return shared
    try:
        write_simulation(shared.folder, AnimalSettings(seconds=SECONDS, seed=0, tetrodes=8))
        save_model(fit(shared.recording, shared.config, stop_s=FITTED_UNTIL_S), shared.model_path)
    except BaseException:
        failed.touch()
        raise
    return shared
