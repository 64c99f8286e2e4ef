"""Bursts, replay and place on the two real mazes, beside their rivals."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from animals import spikes
from animals.planting import STRONG, WEAK
from animals.recordings import shared_sessions

from oe_replay_plugin._config import Config
from oe_replay_plugin._fitting import fit
from oe_replay_plugin._model.population import SPIKES
from tests.helpers.real_tracks import needs_mazes


@functools.cache
def judged(name):
    """A session, and its model with the numbers that the other animals chose."""
    session = next(one for one in shared_sessions() if one.name == name)
    return session, spikes.fitted(session)


def test_the_constants_are_those_that_the_tuning_scripts_chose():
    for path in spikes.TUNED:
        chosen = json.loads(path.read_text(encoding="utf-8"))["all"]
        assert chosen and replace(SPIKES, **chosen) == SPIKES


@needs_mazes
@pytest.mark.parametrize("name", ["linear-track", "w-maze"])
def test_bursts_replay_and_place_hold_their_lead(name):
    session, model = judged(name)
    threshold = spikes.count_threshold(session)
    bursts, replay = spikes.stretch_rows(session, model, session.rests["rest 1"], threshold, 1)
    assert bursts["F1"] >= bursts["count's F1"] + 0.03
    assert bursts["delay, ms"] <= bursts["count's delay"]
    assert replay["% replay, shuffled"] <= 5

    # The W-maze's strong runs are twice as dense as any real burst there, and count as floods.
    planted = spikes.planted_row(session, model, STRONG if name == "linear-track" else WEAK, 200)
    assert planted["% found"] >= 70 and planted["% replay"] >= 50
    assert planted["false a minute"] <= 1

    place = spikes.place_row(session, model)
    assert place["median, cm"] <= place["filter's median"] + 1.01 * model.track.widths_cm.max()
    assert place["events a minute running"] <= 2


@needs_mazes
def test_fit_says_when_there_are_too_few_cells_to_tell_replay():
    session, model = judged("linear-track")
    assert not model.diagnostics["warnings"]
    features, units = session.between(session.fitted)
    kept = np.isin(units, np.argsort(np.bincount(units))[-4:])
    names = ("spike_times", "spike_electrodes", "spike_marks")
    few = replace(features, **{name: getattr(features, name)[kept] for name in names})
    warnings = fit(few, Config()).diagnostics["warnings"]
    assert any(warning.startswith("Too few cells") for warning in warnings)
