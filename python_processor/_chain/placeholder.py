"""A silent stream beside the live source. A Python Processor with no stream crashes the GUI."""

from pathlib import Path

import numpy as np

from oe_replay_plugin._recordings.base import HEADSTAGE_BIT_VOLTS
from oe_replay_plugin._recordings.processors import PLACEHOLDER
from oe_replay_plugin._recordings.writer import NODE_FOLDER, write_recording

RATE_HZ, SECONDS = 4410.0, 2  # the node knows it by this rate, which no amplifier has
STREAM = f"File_Reader-100.{PLACEHOLDER}"  # as the GUI calls it
_FOLDER = ".placeholder"  # hidden, so that it is not taken for one of the user's recordings

NO_SOURCE = (
    "The Python Processor has only the placeholder stream, so nothing is detected or stimulated. "
    "Connect the source, restart the GUI, and open the signal chain that setup wrote. The copy "
    "that the GUI restores by itself has lost the outputs' lines."
)


def oebin(folder: Path) -> Path:
    """Where `write` puts the file for the File Reader."""
    return folder / _FOLDER / NODE_FOLDER / "experiment1" / "recording1" / "structure.oebin"


def write(folder: Path) -> None:
    """One that exists is left alone, because a running GUI has it open."""
    if not oebin(folder).is_file():
        write_recording(
            folder / _FOLDER,
            [np.zeros((1, round(SECONDS * RATE_HZ)), np.float32)],
            sample_rate=RATE_HZ,
            channel_names=["PLACEHOLDER"],
            bit_volts=[HEADSTAGE_BIT_VOLTS],
            units=["uV"],
            stream=PLACEHOLDER,
        )


def is_selected(num_channels: int, sample_rate: float) -> bool:
    return (num_channels, sample_rate) == (1, RATE_HZ)
