"""The compressed mark intensity against the exact kernel estimate, and as the decoder sees it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from oe_replay_plugin._config import Config
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting.labels import label
from oe_replay_plugin._fitting.spikes.spike_model import fit_intensities
from oe_replay_plugin._model.marks import SpikeModel
from oe_replay_plugin._model.replay_model import Model, Switching
from oe_replay_plugin._model.track import Track
from oe_replay_plugin._pipeline import Decoder

RATE_HZ, SECONDS, CONFIG = 600.0, 600, Config()
TRACK = Track.line(0, 180, 3)


def tetrode(count, seed):
    """Laps at 30 cm/s; 15 place cells whose spikes vary in size, and 40% small unsorted spikes."""
    cells, rng = np.random.default_rng(0), np.random.default_rng(seed)
    centres_cm, sizes_uv = cells.uniform(0, 180, 15), cells.uniform(60, 400, (15, 4))
    frames_s = np.arange(30 * SECONDS) / 30
    place_cm = abs(30 * frames_s % 360 - 180)
    rates = stats.norm.pdf(place_cm[:, None], centres_cm, 10)
    frame, cell = np.divmod(rng.choice(rates.size, count, p=rates.ravel() / rates.sum()), 15)
    marks = sizes_uv[cell] * rng.normal(1, 0.08, (count, 1)) + rng.normal(0, 12, (count, 4))
    unsorted = rng.random(count) < 0.4
    marks[unsorted] = rng.gamma(8, 10, (unsorted.sum(), 4))
    frame[unsorted] = rng.integers(len(frames_s), size=unsorted.sum())
    order = np.argsort(frame)
    return Features(
        spike_times=frames_s[frame[order]],
        spike_electrodes=np.zeros(count, np.int64),
        spike_marks=marks[order],
        position_times=frames_s,
        position=place_cm[:, None],
    )


def fitted_and_exact(count):
    """The intensity, and (marks, bins) from it and from a sum over every training spike."""
    features, marks = tetrode(count, 1), tetrode(300, 2).spike_marks
    labels = label(features, CONFIG, TRACK, RATE_HZ)
    (intensity,) = fit_intensities(features, labels, TRACK, CONFIG.fit, labels.recorded)
    steps = labels.step_of(features.spike_times)
    ran = labels.running[steps]
    near = stats.norm.pdf(TRACK.linear_cm[:, None], TRACK.linear_cm, 6)
    occupancy_s = near[labels.bin[labels.running]].sum(0) / RATE_HZ
    shares, trained = near[labels.bin[steps[ran]]] / occupancy_s, features.spike_marks[ran]
    kernel = stats.multivariate_normal(np.zeros(4), 20**2)
    exact = np.array([kernel.pdf(trained - mark) @ shares for mark in marks])
    return intensity, np.array([intensity(mark)[:-3] for mark in marks]), exact


def errors(found, exact):
    """For each mark: the log intensity's, weighted by place, and the total variation."""
    place, found_place = (each / each.sum(1, keepdims=True) for each in (exact, found))
    log_error = (place * abs(np.log(found / exact))).sum(1)
    return log_error, abs(found_place - place).sum(1) / 2


@pytest.fixture(scope="module")
def large():
    return fitted_and_exact(50_000)


def test_fifty_thousand_spikes_are_compressed_with_little_error(large):
    intensity, found, exact = large
    log_error, variation = errors(found, exact)
    assert len(intensity.centres) <= CONFIG.fit.mark_components
    assert np.median(log_error) < 0.05 and np.percentile(log_error, 99) < 0.25
    assert np.median(variation) < 0.012 and np.percentile(variation, 95) < 0.03
    assert variation.max() < 0.2
    np.testing.assert_allclose(intensity.ground_rate[:-3].mean(), 50_000 / SECONDS, rtol=0.05)


def test_few_spikes_give_the_exact_estimate_but_for_the_prior():
    _, found, exact = fitted_and_exact(500)
    assert np.median(errors(found, exact)[0]) < 0.005


@pytest.mark.parametrize("dimensions", [(0, 1, 2, 3), (3, 1)])
def test_the_decoder_evaluates_a_mark_as_the_model_does(large, dimensions):
    """In the first step of a certain event, the posterior is one spike's normalised likelihood."""
    size, rng = len(dimensions), np.random.default_rng(0)
    intensity = replace(
        large[0],
        dimensions=dimensions,
        whitening=np.eye(size) / 20 + rng.normal(0, 0.002, (size, size)),
        centres=large[0].centres[:, dimensions],
    )
    model = Model(
        RATE_HZ,
        Switching.published(1 - 1e-12, 0.5),
        spikes=SpikeModel.published((intensity,), 0.5),
        track=TRACK,
        electrodes=(0,),
        mark_dimensions=4,
    )
    for mark in tetrode(15, 3).spike_marks:
        spike = Features(
            spike_times=np.zeros(1), spike_electrodes=np.zeros(1, int), spike_marks=mark[None]
        )
        likelihood = intensity(mark[list(dimensions)]) * np.exp(-intensity.ground_rate / RATE_HZ)
        (posterior,) = Decoder(model).process(spike).posterior
        np.testing.assert_allclose(posterior, likelihood[:-3] / likelihood[:-3].sum(), atol=1e-4)
