"""`oe-replay simulate`, as a user runs it."""

import json

import numpy as np
import pandas as pd
import pytest

from oe_replay_plugin._cli import main
from sim_stream._animal.animal import Animal
from sim_stream._animal.settings import AnimalSettings
from sim_stream._paper import simulate_paper

SMALL = ["--seconds", "2.5", "--tetrodes", "2"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_files_hold_the_animal(tmp_path):
    folder = tmp_path / "rat é 1"
    assert main(["simulate", str(folder), *SMALL, "--seed", "3", "--track", "Two-Arm"]) == 0
    animal = Animal(AnimalSettings(seconds=2.5, seed=3, tetrodes=2, track="two-arm"))
    structure = json.loads(next(folder.glob("recording/**/structure.oebin")).read_text())
    steps = np.float32([channel["bit_volts"] for channel in structure["continuous"][0]["channels"]])
    stored = np.fromfile(next(folder.rglob("continuous.dat")), "<i2").reshape(-1, 12)
    np.testing.assert_array_equal((stored * steps).T, animal.read(0, 75_000))
    assert (folder / "replay.toml").read_text(encoding="utf-8") == animal.config_text()
    truth, details = (pd.read_csv(folder / name) for name in ("truth.csv", "truth_details.csv"))
    assert len(truth) == 1
    pd.testing.assert_frame_equal(truth, animal.events[["start_s", "end_s"]])
    pd.testing.assert_frame_equal(details, animal.events, check_dtype=False)


def test_the_papers_simulation(tmp_path):
    assert main(["simulate", str(tmp_path), "--paper", "--seconds", "20", "--seed", "2"]) == 0
    run = simulate_paper(20, 2)
    with np.load(tmp_path / "features.npz") as stored:
        np.testing.assert_array_equal(stored["spike_marks"], run.features.spike_marks)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "truth.csv"), run.events, atol=1e-6)


def test_only_a_finished_forced_run_replaces_files(tmp_path, capsys, monkeypatch):
    command = ["simulate", str(tmp_path), *SMALL]
    assert main(command) == 0
    before = contents(tmp_path)
    assert main([*command, "--seed", "1"]) == 2
    assert "--force" in capsys.readouterr().err

    def interrupted(animal):
        yield animal.read(0, 100)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Animal, "chunks", interrupted)
        assert main([*command, "--seed", "1", "--force"]) == 130
    assert contents(tmp_path) == before
    assert main([*command, "--seed", "1", "--force"]) == 0
    assert contents(tmp_path).keys() == before.keys() and contents(tmp_path) != before


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ("--seconds 1e12", "seconds"),
        ("--seconds -1", "seconds"),
        ("--seed -1", "seed"),
        ("--tetrodes 0", "tetrodes"),
        ("--seconds 20000 --tetrodes 96", "GB"),
        ("--paper --seconds inf", "lasts"),
        ("--paper --tetrodes 4", "9 tetrodes"),
    ],
)
def test_refusals_write_nothing(tmp_path, capsys, options, word):
    assert main(["simulate", str(tmp_path / "out"), *options.split()]) == 2
    assert word in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_running_out_of_memory_is_one_message(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(Animal, "read", lambda *_: np.empty(2**60, np.uint8))
    assert main(["simulate", str(tmp_path), "--seconds", "1", "--tetrodes", "1"]) == 2
    assert "Memory ran out" in capsys.readouterr().err and not list(tmp_path.rglob("*.*"))
