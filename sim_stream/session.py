"""Writing a simulation to a folder, with its truth."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oe_replay_plugin import files
from oe_replay_plugin.errors import ReplayError
from oe_replay_plugin.progress import progress_bar
from oe_replay_plugin.recordings.features_file import save_features
from oe_replay_plugin.recordings.writer import NODE_FOLDER, write_recording, written_bytes

from .animal import Animal, AnimalSettings
from .paper import PaperRun, simulate_paper

RECORDING = "recording"
CONFIG = "replay.toml"
TRUTH = "truth.csv"
TRUTH_DETAILS = "truth_details.csv"
FEATURES = "features.npz"

MAX_RECORDING_GB = 100.0
_TRUTH_COLUMNS = ["start_s", "end_s"]


def write_simulation(
    folder: Path, settings: AnimalSettings, force: bool = False, progress: bool = False
) -> Animal:
    """Write an animal's recording, its config and its truth below `folder`."""
    folder = Path(folder)
    _check_outputs(folder, [Path(RECORDING, NODE_FOLDER), CONFIG, TRUTH, TRUTH_DETAILS], force)
    _check_size(folder, settings)
    animal = Animal(settings)

    with progress_bar("Simulating", animal.sample_count, progress) as bar:

        def chunks() -> Iterator[NDArray[np.float32]]:
            for chunk in animal.chunks():
                yield chunk
                bar.update(chunk.shape[1])

        write_recording(
            folder / RECORDING,
            chunks(),
            sample_rate=animal.sample_rate,
            channel_names=animal.channel_names,
            bit_volts=animal.bit_volts,
            units=animal.units,
        )
    files.write_text(folder / CONFIG, animal.config_text())
    _write_table(folder / TRUTH, animal.events[_TRUTH_COLUMNS])
    _write_table(folder / TRUTH_DETAILS, animal.events)
    return animal


def write_paper_simulation(
    folder: Path, seconds: float = 600.0, seed: int = 0, force: bool = False
) -> PaperRun:
    """Write a run of the paper's simulation as a features file, and its truth."""
    folder = Path(folder)
    _check_outputs(folder, [FEATURES, TRUTH], force)
    run = simulate_paper(seconds, seed)
    save_features(folder / FEATURES, run.features)
    _write_table(folder / TRUTH, pd.DataFrame(run.events, columns=_TRUTH_COLUMNS))
    return run


def _check_outputs(folder: Path, names: list[Path | str], force: bool) -> None:
    files.refuse_file(folder, "Give a folder for the simulation.")
    files.refuse_existing(*(folder / name for name in names), force=force)


def _check_size(folder: Path, settings: AnimalSettings) -> None:
    samples = round(settings.seconds * settings.sample_rate)
    needed_gb = written_bytes(4 * settings.tetrodes + 4, samples) / 1e9
    free_gb = files.free_bytes(folder) / 1e9
    if needed_gb > min(free_gb, MAX_RECORDING_GB):
        raise ReplayError(
            f"The recording would take {needed_gb:.1f} GB; the limit is {MAX_RECORDING_GB:g} GB "
            f"and the disk has {free_gb:.1f} GB free. Simulate fewer seconds or tetrodes."
        )


def _write_table(path: Path, table: pd.DataFrame) -> None:
    files.write_text(path, table.to_csv(index=False, float_format="%.6f", lineterminator="\n"))
