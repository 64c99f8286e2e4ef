"""Which candidates are taken, on the simulated animal's features."""

from dataclasses import replace

import numpy as np
import pytest

from oe_replay_plugin import Pipeline
from oe_replay_plugin._fitting.blocks import blocks_of
from oe_replay_plugin._learning import refitting
from oe_replay_plugin._learning.judging import mark_gains
from oe_replay_plugin._learning.marks import next_track
from oe_replay_plugin._learning.memory import Remembered
from oe_replay_plugin._learning.refitting import Learnt, refit
from tests.helpers.node_files import RATE

pytestmark = pytest.mark.slow
SETTLED = {"events_s": 1e6, "tested_s": 1e6}


def remembered(features, **more):
    return [Remembered(b.features, b.start_s, b.stop_s, **more) for b in blocks_of(features, 5)]


def rig_for(fitted, model):
    return Pipeline(model, fitted.config, RATE, fitted.recording.channel_names, _learning=True)._rig


def grown(features, factor):
    return replace(features, spike_marks=features.spike_marks * factor)


def test_the_gain_is_that_of_the_marked_point_process(fitted):
    """For intensities that are k times the others', it is near n log k - (k - 1) expected n."""
    model, blocks = fitted.model, remembered(fitted.features.between(80, 120))
    thrice = tuple(replace(e, rates=3 * e.rates) for e in model.spikes.electrodes)
    other = replace(model, spikes=replace(model.spikes, electrodes=thrice))
    gains = mark_gains(other, model, blocks, fitted.config)
    spikes = sum(len(block.features.spike_times) for block in blocks)
    assert 0.6 < gains.sum() / (spikes * (np.log(3) - 2)) < 1.1
    assert not mark_gains(model, model, blocks, fitted.config).any()


def test_marks_that_have_drifted_are_learnt_and_spoilt_ones_are_not(fitted):
    rig, features = rig_for(fitted, fitted.model), fitted.features
    learnt = Learnt(fitted.model, **SETTLED, tested_running_s=30)
    better = refit(rig, learnt, remembered(grown(features, 1.3)), 120)
    assert better.number == 1 and better.model.lfp is fitted.model.lfp
    was, now = (m.spikes.electrodes[0].centres.max() for m in (fitted.model, better.model))
    assert now / was == pytest.approx(1.3, rel=0.1)
    spoilt = remembered(grown(features.between(0, 85), 1.3)) + remembered(features.between(85, 120))
    assert refit(rig, learnt, spoilt, 120).model is fitted.model


def test_a_candidate_that_makes_more_errors_is_refused(fitted, monkeypatch):
    rig, blocks = rig_for(fitted, fitted.model), remembered(fitted.features)
    monkeypatch.setattr(refitting, "_better_marks", lambda _, learnt, *__: (None, learnt))
    for threshold, taken in ((0.5, 1), (1e-4, 0)):
        point = replace(
            fitted.model.operating_points["both"], threshold=threshold, release=threshold / 10
        )
        candidate = replace(fitted.model, operating_points={"both": point})
        monkeypatch.setattr(refitting, "fit_block", lambda *_, model=candidate, **__: model)
        assert refit(rig, Learnt(fitted.model), blocks, 120).number == taken


def test_sleep_keeps_the_places_and_stimuli_keep_the_ripples(fitted):
    rig = rig_for(fitted, fitted.model)
    asleep = replace(fitted.features, position=0 * fitted.features.position + 300)
    model = refit(rig, Learnt(fitted.model), remembered(asleep, events=1, stimuli=1), 120).model
    assert model is fitted.model


def test_a_found_track_grows_but_does_not_follow_the_animal_elsewhere(fitted):
    rig, features = rig_for(fitted, None), fitted.features
    x_cm = features.position[:, :1]
    near = replace(features, position=np.where(x_cm < np.nanmean(x_cm), features.position, np.nan))
    half = next_track(rig, None, remembered(near))
    whole = next_track(rig, half, remembered(features))
    assert whole.n_bins == pytest.approx(fitted.model.track.n_bins, abs=2) != half.n_bins
    moved = replace(features, position=features.position + 400)
    assert next_track(rig, whole, remembered(moved)) is whole
