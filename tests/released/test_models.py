"""What a release wrote must open in every later one. Add to tests/stored; never rewrite it."""

import numpy as np
import pytest

from oe_replay_plugin import Decoder, load_model
from oe_replay_plugin._model.storage import model_hash
from sim_stream._paper import simulate_paper
from tests.helpers.paths import STORED


@pytest.mark.parametrize(
    ("version", "logged_hash"),
    [(1, "62cbe67a04e33a41"), (2, "955ab88850dada41"), (3, "06a8ef26d55ce26c")],
)
def test_a_model_of_each_version_opens_whole_and_decodes(version, logged_hash):
    """Each was fitted on 30 s of the paper's simulation, seed 0."""
    model = load_model(STORED / f"model_v{version}.npz")
    assert model_hash(model).startswith(logged_hash)
    assert (len(model.spikes.electrodes), model.lfp.oscillator_count) == (9, 6)
    assert set(model.operating_points) == {"both", "lfp", "spikes"}
    run = simulate_paper(10, 1)
    p_replay = Decoder(model).process(run.features).p_replay
    least = 0.4 if version < 3 else 0.25  # the paper's replays are no population bursts
    assert np.mean(p_replay[run.replay]) > least > 0.02 > np.mean(p_replay[~run.replay])
