"""Readers and writers of recordings, features and position files."""

from .base import ArrayRecording, Recording, TtlEdges
from .features_file import load_features, save_features
from .opening import find_recordings, open_input, open_recording
from .sources import as_source
from .writer import write_recording

__all__ = [
    "ArrayRecording",
    "Recording",
    "TtlEdges",
    "as_source",
    "find_recordings",
    "load_features",
    "open_input",
    "open_recording",
    "save_features",
    "write_recording",
]
