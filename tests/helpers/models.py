"""Fitted models, each made once for all tests and test processes, and their scores."""

import hashlib
import os
import pickle
from pathlib import Path

import numpy as np
from filelock import FileLock

from oe_replay_plugin import fit, load_model, save_model
from oe_replay_plugin._analysis.scoring import score
from oe_replay_plugin._pipeline import Decoder

SHARED = "OE_REPLAY_TEST_MODELS"


def scored(model, run, config=None, tolerance_s=0.0):
    decoder = Decoder.for_features(model, run.features, config)
    parts = [part.events for part in decoder.chunks(run.features)]
    events = np.concatenate([*parts, decoder.finish().events])
    detections = np.column_stack([events["onset_s"], events["end_s"]])
    return score(detections, run.events, run.features.span[1], 0.015, tolerance_s)


def shared_folder():
    """One folder for all the processes of a test run, or None outside one."""
    return Path(folder) if (folder := os.environ.get(SHARED)) else None


def made_once(name, make):
    """The path of a file that `make(path)` writes, here or in another test process."""
    path = shared_folder() / name
    with FileLock(path.with_name(f"{name}.lock")):
        if not path.exists():
            make(path)
    return path


def shared_fit(features, config=None, **times):
    """`fit`, which is run once for the same arguments."""
    if not shared_folder():
        return fit(features, config, **times)
    settings = config and config.model_dump_json(exclude_unset=True)
    name = hashlib.sha256(pickle.dumps((features, settings, times))).hexdigest()[:16]
    return load_model(
        made_once(name, lambda path: save_model(fit(features, config, **times), path))
    )
