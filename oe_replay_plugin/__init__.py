"""Causal detection of hippocampal ripple-replay events.

The public names are imported on first use, because the GUI's script and the companion process
import this package and must start quickly.
"""

import importlib
import typing

if typing.TYPE_CHECKING:
    from .analysis.decoding import decode as decode
    from .config import Config as Config
    from .config import load_config as load_config
    from .errors import ReplayError as ReplayError
    from .features import Features as Features
    from .fitting import fit as fit
    from .model.storage import load_model as load_model
    from .model.storage import save_model as save_model
    from .pipeline import Decoder as Decoder
    from .pipeline import Pipeline as Pipeline
    from .recordings import load_features as load_features
    from .recordings import open_recording as open_recording

__version__ = "0.1.0"

_HOMES = {
    "Config": "config",
    "Decoder": "pipeline",
    "Features": "features",
    "Pipeline": "pipeline",
    "ReplayError": "errors",
    "decode": "analysis.decoding",
    "fit": "fitting",
    "load_config": "config",
    "load_features": "recordings",
    "load_model": "model.storage",
    "open_recording": "recordings",
    "save_model": "model.storage",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
