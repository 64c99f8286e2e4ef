"""Refitting the mark intensities, and finding the track that they lie on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting.blocks import Block, joined
from oe_replay_plugin._fitting.calibration import calibrate
from oe_replay_plugin._fitting.diagnostics import coverage, diagnose_places
from oe_replay_plugin._fitting.fitter import LEAST_RUNNING_S
from oe_replay_plugin._fitting.labels import Labels, label
from oe_replay_plugin._fitting.spikes.content import calibrated_content, content_warnings
from oe_replay_plugin._fitting.spikes.floods import without_floods
from oe_replay_plugin._fitting.spikes.spike_model import fit_intensities, spike_model
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._model.track import Track, find_track
from oe_replay_plugin._pipeline.learning import MOST_FOUND_BINS, Rig

_PLACE_KEYS = ("running_s", "occupancy_s", "path_cm", "decoding", "content")
_REACH_CM, _MORE_EXPLAINED, _KEPT_SHARE = 6.0, 0.03, 0.9
_EVENTS_S = 300.0  # the newest data, whose events are shuffled


@dataclass(frozen=True)
class MarksFit:
    """A model with new intensities, and the data that gave them."""

    model: Model
    features: Features
    labels: Labels


def fit_marks(
    rig: Rig, events: Model, track: Track | None, blocks: Sequence[Block]
) -> MarksFit | None:
    """`events` with the intensities of these blocks. It has a track only if they ran on it."""
    assert events.spikes and events.spikes.population
    data, config = joined(blocks), rig.config
    features = without_floods(data.features.without("lfp"), rig.rate_hz)
    if not features.has_spikes:
        return None
    labels = label(features, config, track, rig.rate_hz, data.missing_s)
    if track and labels.seconds(labels.running) < LEAST_RUNNING_S:
        track, labels = None, label(features, config, None, rig.rate_hz, data.missing_s)
    if not (intensities := fit_intensities(features, labels, track, config.fit, labels.recorded)):
        return None
    walk_cm, constants = float(events.spikes.walk_sd_cm[1]), events.spikes.population.constants
    open_field = bool(track and track.is_grid)
    spikes = spike_model(intensities, features, labels, config.fit, walk_cm, constants, open_field)
    model = replace(events, spikes=spikes, track=track, diagnostics={})
    if track:
        found = coverage(model, features, labels)
    else:
        found = {"place_warnings": diagnose_places(model, features, labels, config)["warnings"]}
    model = replace(model, diagnostics=found)
    return MarksFit(with_marks(events, model), features, labels)


def tested(rig: Rig, fitted: MarksFit) -> Model:
    """Cross-validated, and with the threshold for content that shuffled cells seldom reach."""
    model, features, labels = fitted.model, fitted.features, fitted.labels
    recent = features.between(features.span[1] - _EVENTS_S, None)
    bursts = calibrate(model, recent, labels, rig.config, "spikes", lambda _: None)._events_s
    model, content = calibrated_content(model, features, labels, rig.config, bursts)
    found = diagnose_places(model, features, labels, rig.config)
    warnings = found.pop("warnings") + content_warnings(content)
    found |= {"content": content, "place_warnings": warnings}
    return replace(model, diagnostics=model.diagnostics | found)


def with_tests_of(model: Model, earlier: Model) -> Model:
    """With what `tested` found of intensities that were much the same."""
    assert model.spikes and model.spikes.population and earlier.spikes and earlier.spikes.population
    threshold = earlier.spikes.population.content_threshold
    population = replace(model.spikes.population, content_threshold=threshold)
    kept = {
        key: earlier.diagnostics[key]
        for key in ("decoding", "content", "place_warnings")
        if key in earlier.diagnostics
    }
    spikes = replace(model.spikes, population=population)
    return replace(model, spikes=spikes, diagnostics=model.diagnostics | kept)


def has_population(model: Model | None) -> bool:
    """Whether its marks and its model of events can be exchanged for another's."""
    return bool(model and model.spikes and model.spikes.population)


def with_marks(events: Model, marks: Model) -> Model:
    """The first model's ripples and bursts, with the second's intensities and track."""
    assert events.spikes and events.spikes.population and marks.spikes and marks.spikes.population
    threshold = marks.spikes.population.content_threshold
    limits = ("flood_hz", "busiest_electrode_hz", "busiest_step")
    spikes = replace(
        marks.spikes,
        population=replace(events.spikes.population, content_threshold=threshold),
        **{name: getattr(events.spikes, name) for name in limits},
    )
    keys = (*_PLACE_KEYS, "place_warnings")
    found = {key: value for key, value in events.diagnostics.items() if key not in keys}
    found |= {"running_s": 0.0} | {
        key: marks.diagnostics[key] for key in keys if key in marks.diagnostics
    }
    return replace(events, spikes=spikes, track=marks.track, diagnostics=found)


def next_track(rig: Rig, track: Track | None, blocks: Sequence[Block]) -> Track | None:
    """The track so far, unless one that holds it explains clearly more of the running.

    So it grows as the animal explores, and a move to the sleep box does not replace it.
    """
    running = [block for block in blocks if block.is_running]
    if rig.track or sum(block.running_s for block in running) < 2 * LEAST_RUNNING_S:
        return rig.track or track
    places_cm = np.vstack([block.run_places_cm for block in running])
    if (explained := _share_on(track, places_cm)) > 1 - _MORE_EXPLAINED:
        return track
    try:
        found = find_track(rig.config.track, joined(running).features.position)[0]
    except ReplayError:
        return track
    if found.n_bins > MOST_FOUND_BINS:
        raise ReplayError(
            f"The track would have {found.n_bins} bins, and the limit for one that is found while "
            f"learning is {MOST_FOUND_BINS}. Raise track.bin_cm, or describe the [track]."
        )
    holds = track is None or _share_on(found, track.centres_cm, 2 * _REACH_CM) >= _KEPT_SHARE
    return found if holds and _share_on(found, places_cm) > explained + _MORE_EXPLAINED else track


def _share_on(track: Track | None, places_cm: np.ndarray, reach_cm: float = _REACH_CM) -> float:
    return (
        float(np.mean(KDTree(track.centres_cm).query(places_cm)[0] <= reach_cm)) if track else 0.0
    )
