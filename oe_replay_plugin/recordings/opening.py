"""From a path at any folder level to one recording."""

from pathlib import Path

from ..config.schema import Config, RecordingConfig
from ..errors import ReplayError
from ..features import Features
from . import open_ephys_binary
from .base import Recording
from .features_file import load_features


def open_input(path: Path, config: Config) -> Recording | Features:
    """A features file if `path` is an .npz, or else a recording."""
    if Path(path).suffix.lower() == ".npz":
        return load_features(path)
    return open_recording(path, config.recording)


def open_recording(path: Path, config: RecordingConfig | None = None) -> Recording:
    """The one recording at or below `path`, or the one that `config.select` picks."""
    path = Path(path)
    found = [path] if path.is_file() else sorted(path.rglob("structure.oebin"))
    candidates = [c for oebin in found for c in open_ephys_binary.find(oebin)]
    if len(candidates) != 1:
        raise ReplayError(f"{path} holds {len(candidates)} recordings. Give the path of one.")
    return candidates[0].open()
