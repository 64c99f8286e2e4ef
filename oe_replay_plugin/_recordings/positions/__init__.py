"""Position files: CSV, DeepLabCut, Trodes and NWB, in centimetres on a recording's clock."""

from .loading import load_position

__all__ = ["load_position"]
