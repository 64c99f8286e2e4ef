"""What a release wrote must open in every later one. Add to tests/stored; never rewrite it."""

from pathlib import Path

import numpy as np

from oe_replay_plugin import Decoder, load_model
from sim_stream.paper import simulate_paper

STORED = Path(__file__).parent / "stored"


def test_a_version_1_model_opens_whole_and_decodes():
    """It was fitted on 30 s of the paper's simulation, seed 0."""
    model = load_model(STORED / "model_v1.npz")
    assert (len(model.spikes.electrodes), model.lfp.oscillator_count) == (9, 6)
    assert set(model.operating_points) == {"both", "lfp", "spikes"}
    run = simulate_paper(10, 1)
    p_replay = Decoder(model).process(run.features).p_replay
    assert np.mean(p_replay[run.replay]) > 0.4 > 0.02 > np.mean(p_replay[~run.replay])
