"""The paper's simulation against the numbers printed in the paper, typed here afresh."""

import numpy as np
import pytest
from scipy import stats

from oe_replay_plugin._errors import ReplayError
from sim_stream._paper import simulate_paper

CELLS = [(0, 10, 370), (0, 170, 230), (1, 50, 350), (1, 150, 250), (2, 20, 220), (3, 40, 240)]
CELLS += [(4, 60, 260), (5, 80, 280), (6, 100, 300), (7, 120, 320), (8, 140, 340)]
CORRELATION = [
    [1, 0.6, 0.8, 0.7, 0.9],
    [0.6, 1, 0.7, 0.8, 0.6],
    [0.8, 0.7, 1, 0.6, 0.8],
    [0.7, 0.8, 0.6, 1, 0.7],
    [0.9, 0.6, 0.8, 0.7, 1],
]


@pytest.fixture(scope="module")
def run():
    return simulate_paper(seed=1)


def test_transitions_and_events(run):
    before, after = run.replay[:-1], run.replay[1:]
    assert len(run.replay) == 900_000 and not run.replay[0]
    assert stats.binomtest(after[~before].sum(), (~before).sum(), 0.0003).pvalue > 0.01
    assert stats.binomtest(after[before].sum(), before.sum(), 0.99).pvalue > 0.01
    edges = np.flatnonzero(np.diff(run.replay, prepend=False, append=False))
    np.testing.assert_allclose(run.events.ravel(), edges / 1500)


def test_walks(run):
    position = run.features.position[:, 0]
    assert (position[0], position.min(), position.max()) == (90, 0, 187)
    inside = (position[:-1] > 3) & (position[:-1] < 184)
    assert np.diff(position)[inside].std() == pytest.approx(0.5, rel=0.01)
    np.testing.assert_array_equal(run.represented_cm[~run.replay], position[~run.replay])
    staying = run.replay[:-1] & run.replay[1:]
    assert np.diff(run.represented_cm)[staying].std() == pytest.approx(0.5, rel=0.02)
    starts = run.represented_cm[1:][~run.replay[:-1] & run.replay[1:]]
    assert stats.kstest(starts, "uniform", (0, 187)).pvalue > 0.01


@pytest.mark.parametrize(("state", "frequencies"), [(0, (7, 9, 58, 82)), (1, (5, 14, 80, 168))])
def test_oscillators_follow_their_regime_across_switches(run, state, frequencies):
    steps = np.flatnonzero(run.replay[1:] == state) + 1
    switched = run.replay[steps - 1] != state
    for index, frequency in enumerate(frequencies):
        cos, sin = np.cos(2 * np.pi * frequency / 1500), np.sin(2 * np.pi * frequency / 1500)
        before, after = run.oscillators[steps - 1, index], run.oscillators[steps, index]
        matrix = np.linalg.lstsq(before, after, rcond=None)[0].T
        np.testing.assert_allclose(matrix, 0.98 * np.array([[cos, -sin], [sin, cos]]), atol=0.003)
        noise = after - before @ matrix.T
        np.testing.assert_allclose(np.cov(noise.T), 25 * np.eye(2), atol=0.6)
        assert noise[switched].var() == pytest.approx(25, rel=0.25)


def test_lfp_loadings_and_noise(run):
    states = run.oscillators.reshape(-1, 8)
    loadings = np.array([[1, 0, 1, 0, 1, 0, 1, 0], [1, -0.5, -0.5, 1, 0.5, -1, -0.5, 1]])
    noise = run.features.lfp - states @ loadings.T
    np.testing.assert_allclose(np.cov(noise.T), np.eye(2), atol=0.01)


def test_spike_counts_and_the_joint_law_of_position_and_marks(run):
    features = run.features
    in_steps = features.spike_times * 1500
    assert np.all(np.diff(in_steps) >= 0) and np.abs(in_steps - np.round(in_steps)).min() > 1e-4
    place = run.represented_cm[np.ceil(in_steps).astype(int)]
    precision = np.linalg.inv(100 * np.array(CORRELATION))
    residuals = []
    for tetrode, centre, mark in CELLS:
        own = (features.spike_electrodes == tetrode) & (np.abs(place - centre) < 50)
        expected = np.sum(400 / 1500 * np.exp(-((run.represented_cm - centre) ** 2) / 200))
        assert abs(own.sum() - expected) < 4 * np.sqrt(expected)
        offsets = np.column_stack([place[own] - centre, features.spike_marks[own] - mark])
        residuals.append(offsets @ precision[:, 1:])
    # Given position, a Gaussian's score has mean 0 and the precision as its covariance.
    score = np.concatenate(residuals)
    np.testing.assert_allclose(score.mean(axis=0), 0, atol=0.002)
    np.testing.assert_allclose(np.cov(score.T), precision[1:, 1:], atol=0.0008)


def test_noise_levels_change_only_the_noise():
    usual, noisy = simulate_paper(20, 3), simulate_paper(20, 3, lfp_noise_sd=11, mark_sd=30)
    np.testing.assert_array_equal(usual.oscillators, noisy.oscillators)
    np.testing.assert_array_equal(usual.features.spike_times, noisy.features.spike_times)
    assert (noisy.features.lfp - usual.features.lfp).std() == pytest.approx(10, rel=0.02)
    change = noisy.features.spike_marks - usual.features.spike_marks
    assert change.std() == pytest.approx(20, rel=0.1)
    assert not np.array_equal(usual.replay, simulate_paper(20, 4).replay)


def test_a_run_without_events():
    assert simulate_paper(0.01).events.shape == (0, 2)


@pytest.mark.parametrize("bad", [{"seconds": 1e9}, {"seconds": np.nan}, {"seed": -1}])
def test_refusals(bad):
    with pytest.raises(ReplayError):
        simulate_paper(**bad)
