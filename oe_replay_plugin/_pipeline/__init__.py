"""The streaming objects: `Pipeline` for raw buffers and `Decoder` for features, on one `core`."""

from .decoder import Decoder
from .raw import Pipeline
from .result import Result

__all__ = ["Decoder", "Pipeline", "Result"]
