"""The table of aliases: a released import path behaves as the module that it once was."""

import importlib
import pickle
import subprocess
import sys
from unittest import mock

import numba
import pytest

from oe_replay_plugin import Config, Features, Pipeline, ReplayError
from oe_replay_plugin._aliases import aliases
from oe_replay_plugin._model import storage
from tests.helpers.paths import ROOT, STORED


def test_the_table_has_just_the_released_modules():
    blocks = (STORED / "released_names.txt").read_text(encoding="utf-8").split("\n\n")
    released = {block.split()[0] for block in blocks}
    assert set(aliases()["modules"]) <= released


def test_every_module_but_the_loader_is_private():
    found = [
        path.relative_to(ROOT).as_posix()
        for package in ("oe_replay_plugin", "python_processor", "sim_stream")
        for path in (ROOT / package).rglob("*.py")
        if not path.relative_to(ROOT / package).parts[0].startswith("_")
    ]
    assert found == ["python_processor/loader.py"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "code",
    [
        "import sim_stream.study.methods as m; assert m.__name__ == 'sim_stream.study.methods'",
        "from python_processor import writing; writing.write_node",
        "import oe_replay_plugin; oe_replay_plugin.live.zmq_wire.Ttl",
        "from oe_replay_plugin.errors import *; suggestion, ReplayError",
        "from oe_replay_plugin.cli import main; assert main(['export', 'no', '-o', 'no']) == 2",
    ],
)
def test_a_new_interpreter_finds_them(code):
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_what_was_never_released_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("oe_replay_plugin.control.floods")
    with pytest.raises(ImportError):
        from oe_replay_plugin.errors import ReplayEror  # noqa: F401


def test_a_patch_reaches_the_code_and_is_undone():
    limit = storage.MAX_MODEL_BYTES
    patch = mock.patch("oe_replay_plugin.model.storage.MAX_MODEL_BYTES", 10)
    with patch, pytest.raises(ReplayError, match="the limit"):
        storage.load_model(STORED / "model_v1.npz")
    assert limit == storage.MAX_MODEL_BYTES


def test_a_pickle_that_names_a_released_path_opens():
    assert pickle.loads(b"coe_replay_plugin.features\nFeatures\n.") is Features


def test_renamed_fields_and_parameters_work_in_python_and_in_a_kernel():
    from oe_replay_plugin.control.screen import screen_event

    core = Pipeline(None, Config(), 30_000, 1).core
    core.filter.unrest, core.guard.doubtful = 0.25, True
    assert (core.filter.lfp.noise_level, core.guard.noise_onset) == (0.25, True)
    screen_event(screen=core.events.screen, guard=core.guard, lfp_evidence=2.0, overdue_s=-1.0)

    @numba.njit
    def step(core):
        screen_event(core.events.screen, core.guard, 3.0, -1.0)
        core.guard.doubtful = not core.guard.doubtful

    step(core)
    assert (core.events.flood_check.ripple_evidence, core.guard.noise_onset) == (5.0, False)
