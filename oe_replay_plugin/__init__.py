"""Causal detection of hippocampal ripple-replay events. docs/api.md describes the public names.

They are imported on first use, because the GUI's script and the companion process import this
package and must start quickly.
"""

import typing

from ._aliases import install, lazy_package

if typing.TYPE_CHECKING:
    from sim_stream._stream.serving import stream as stream
    from sim_stream._writing import simulate as simulate

    from ._analysis.decoding.decode import decode as decode
    from ._analysis.decoding.results import load_decode as load_decode
    from ._analysis.evaluation.evaluate import evaluate as evaluate
    from ._analysis.export import events_frame as events_frame
    from ._analysis.export import events_intervals as events_intervals
    from ._cli import main as main
    from ._config import Config as Config
    from ._config import load_config as load_config
    from ._errors import ReplayError as ReplayError
    from ._features import Features as Features
    from ._fitting import fit as fit
    from ._fitting.sorted_units import with_units as with_units
    from ._live.controller import Controller as Controller
    from ._log.journal import Outcome as Outcome
    from ._log.journal import Status as Status
    from ._log.reader import read_log as read_log
    from ._model.replay_model import Model as Model
    from ._model.storage import load_model as load_model
    from ._model.storage import save_model as save_model
    from ._pipeline import Decoder as Decoder
    from ._pipeline import Pipeline as Pipeline
    from ._pipeline import Result as Result
    from ._playback.alignment import find_log as find_log
    from ._recordings import Recording as Recording
    from ._recordings import load_features as load_features
    from ._recordings import open_recording as open_recording

__version__ = "0.1.0"

_HOMES = {
    "Config": "._config",
    "Controller": "._live.controller",
    "Decoder": "._pipeline",
    "Features": "._features",
    "Model": "._model.replay_model",
    "Outcome": "._log.journal",
    "Pipeline": "._pipeline",
    "Recording": "._recordings",
    "ReplayError": "._errors",
    "Result": "._pipeline",
    "Status": "._log.journal",
    "decode": "._analysis.decoding.decode",
    "evaluate": "._analysis.evaluation.evaluate",
    "events_frame": "._analysis.export",
    "events_intervals": "._analysis.export",
    "find_log": "._playback.alignment",
    "fit": "._fitting",
    "load_config": "._config",
    "load_decode": "._analysis.decoding.results",
    "load_features": "._recordings",
    "load_model": "._model.storage",
    "main": "._cli",
    "open_recording": "._recordings",
    "read_log": "._log.reader",
    "save_model": "._model.storage",
    "simulate": "sim_stream._writing",
    "stream": "sim_stream._stream.serving",
    "with_units": "._fitting.sorted_units",
}
__all__ = list(_HOMES)
__getattr__, __dir__ = lazy_package(__name__, _HOMES)
install()
