"""The Prida lab's published networks as rivals. They need `pip install tensorflow`.

The weights are those of `optimized_models` in github.com/PridaLab/rippl-AI. The networks learnt
from silicon probes, sharp waves included, so tetrodes and planted ripples do not suit them.
"""

import importlib.util
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import signal

from oe_replay_plugin._analysis.detectors.bandpass import threshold_events

from .ripple_sets import RATE_HZ, Case

NETWORKS = {"rippl-AI CNN1D": "CNN1D_6_Ch1_*", "rippl-AI CNN2D": "CNN2D_6_Ch1_*"}  # of one channel
NETWORK_RATE_HZ, STRIDE = 1250, 8
THRESHOLDS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def networks(folder: Path) -> dict[str, Callable[[Case], dict[str, float]]]:
    """What scores a case, for each network that lies below `folder` and can be run."""
    if importlib.util.find_spec("tensorflow") is None:
        return {}
    found = {name: sorted(folder.rglob(pattern)) for name, pattern in NETWORKS.items()}
    return {name: _scorer(paths[0]) for name, paths in found.items() if paths}


def _scorer(path: Path) -> Callable[[Case], dict[str, float]]:
    import tensorflow as tf

    # Keras 3 no longer reads these files, but their graphs run.
    session = tf.compat.v1.Session(graph=tf.Graph())
    with session.graph.as_default():
        graph = tf.compat.v1.saved_model.load(session, ["serve"], str(path))
    signature = graph.signature_def["serving_default"]
    (source,), (output,) = signature.inputs.values(), signature.outputs.values()
    shape = [dimension.size for dimension in source.tensor_shape.dim[1:]]
    length = int(path.name.split("_Ts")[1].split("_")[0])

    def score(case: Case) -> dict[str, float]:
        """The mean over the channels, at the threshold with the best F1 on the judged part."""
        lfp = (case.judged - case.fitted.mean(0)) / case.fitted.std(0)
        lfp = signal.resample_poly(lfp, NETWORK_RATE_HZ, RATE_HZ).astype(np.float32)
        windows = np.lib.stride_tricks.sliding_window_view(lfp, length, 0)[::STRIDE]
        parts = np.array_split(windows.reshape(-1, length, *[1] * (len(shape) - 1)), 20)
        chances = np.concatenate([session.run(output.name, {source.name: x}) for x in parts])
        trace = chances.reshape(len(windows), -1).mean(1)
        scores = [
            case.score(
                threshold_events(trace, NETWORK_RATE_HZ / STRIDE, threshold)[:, 1]
                + (length - 1) / NETWORK_RATE_HZ
            )
            for threshold in THRESHOLDS
        ]
        return max(scores, key=lambda one: one["F1"])

    return score
