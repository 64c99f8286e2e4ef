"""`fit` on features whose spikes go on for longer than their LFP."""

from dataclasses import replace

import numpy as np
import pytest

from sim_stream._paper import simulate_paper
from tests.fitting.test_fit import fit_with


def test_spikes_beyond_the_lfp_do_not_count():
    whole = simulate_paper(30, 0).features
    inside = whole.between(6, 12)
    beyond = replace(whole, lfp=inside.lfp, lfp_start=inside.lfp_start)
    found, expected = (fit_with(features).spikes for features in (beyond, inside))
    assert found.flood_hz == pytest.approx(expected.flood_hz, rel=0.05)
    rates = [sum(e.ground_rate[-3:] for e in model.electrodes) for model in (found, expected)]
    np.testing.assert_allclose(*rates, rtol=0.05)
