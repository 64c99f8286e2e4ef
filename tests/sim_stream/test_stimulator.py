"""The simulated stimulator's artefact."""

import numpy as np
import pytest

from oe_replay_plugin._analysis.detectors.bandpass import bandpass_trace
from sim_stream._stream.stimulator import RAIL_UV, Stimulator

CLEAN = np.random.default_rng(0).normal(0, 100, (3, 24_000)).astype(np.float32)


def stimulated(edges, cuts=()):
    stimulator, data = Stimulator(30_000, [0, 1]), CLEAN.copy()
    for edge in edges:
        stimulator.trigger(edge)
    for buffer in np.split(data, cuts, axis=1):
        stimulator.apply(buffer)
    return data


def test_it_rails_both_ways_rings_like_a_ripple_and_dies_away():
    data = stimulated([6000])
    np.testing.assert_array_equal(data[2], CLEAN[2])
    np.testing.assert_array_equal(data[:, :6030], CLEAN[:, :6030])
    np.testing.assert_allclose(data[:2, 6030:6075], RAIL_UV, rtol=1e-6)
    np.testing.assert_allclose(data[:2, 6075:6120], -RAIL_UV, rtol=1e-6)
    ringing = bandpass_trace(data[:2, 6120:].T, 30_000, CLEAN[:2].T)
    assert ringing[600:900].min() > 10 and ringing[4500:].max() < 5
    np.testing.assert_allclose(data[:, 13_000:], CLEAN[:, 13_000:], atol=1)


@pytest.mark.parametrize("cuts", [1, 5, 300, 3000])
def test_buffer_sizes_do_not_matter(cuts):
    edges, places = [0, 5000, 5050, 23_900], np.random.default_rng(cuts).integers(24_000, size=cuts)
    np.testing.assert_array_equal(stimulated(edges, np.sort(places)), stimulated(edges))


def test_an_edge_in_the_past_takes_effect_whole_from_the_next_buffer():
    stimulator, data = Stimulator(30_000, [0, 1]), CLEAN.copy()
    stimulator.apply(data[:, :696], 10_000)
    stimulator.trigger(10_000)
    stimulator.apply(data[:, 696:])
    np.testing.assert_array_equal(data, stimulated([696]))
