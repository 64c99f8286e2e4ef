"""One round of learning: fit candidates on the past, and judge them on the newest data."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from oe_replay_plugin._config import Config, override
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting.blocks import Block, joined
from oe_replay_plugin._fitting.fitter import fit_block
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._pipeline.learning import Rig
from oe_replay_plugin._pipeline.readiness import missing, unrun, visited_bins

from .judging import EventJudge, mark_gains
from .marks import (
    MarksFit,
    fit_marks,
    has_population,
    next_track,
    tested,
    with_marks,
    with_tests_of,
)
from .memory import Remembered, cut_short, newest

_HELD_BLOCKS, _HELD_RUNNING_S, _CONTEXT_BLOCKS = 4, 12.0, 18
_EVENTS_RUNNING_S, _EVENTS_STILL_S = 150.0, 150.0  # of the blocks that give ripples and bursts
_LONGEST_WAIT_S = 300.0  # between fits of the events, and between tests of the places
_AMPLE_RIPPLES = 40
_SHARES, _LEAST_SHARE_S = (1 / 3, 1 / 9), 60.0  # of the memory: less of it follows a change
_CLEAR_GAIN, _COVERED_SHARE = 0.1, 0.9  # in log likelihood for each spike; of the visited bins
_GROWTH = 1.5  # of the running, after which the places are tested again


@dataclass(frozen=True)
class Learnt:
    """The best model so far.

    Attributes:
        number: 0 for the starting model, or for none.
        events_s, tested_s: how much had been seen at the last fit of the events, and at the last
            test of the places.
        tested_running_s: the running that this test had.
    """

    model: Model | None
    number: int = 0
    events_s: float = 0.0
    tested_s: float = 0.0
    tested_running_s: float = 0.0


def refit(rig: Rig, learnt: Learnt, blocks: Sequence[Remembered], seen_s: float) -> Learnt:
    """What follows `learnt`. Its number is higher if there is a new model.

    Raises ReplayError if there is no model yet, and these data give none.
    """
    past, held, latest = _split(blocks)
    old, events = learnt.model, None
    if not past:
        return learnt
    if _events_are_due(rig, learnt, past, seen_s):
        learnt = replace(learnt, events_s=seen_s)
        with contextlib.suppress(*[ReplayError] * (old is not None)):
            data = joined(newest(past, _EVENTS_RUNNING_S, _EVENTS_STILL_S))
            events = fit_block(data, rig.config, rig.stream, rig.electrodes, places=False)
            events = replace(
                events,
                diagnostics=events.diagnostics | {"event_warnings": events.diagnostics["warnings"]},
            )
    marks, after = None, learnt
    if (base := events or old) and has_population(base):
        marks, after = _better_marks(rig, learnt, base, past, held, seen_s)
    if not (candidates := _candidates(rig.config, old, events, marks)):
        return learnt
    band_hz = candidates[0][0].config["lfp"]["ripple_band_hz"]
    config = override(rig.config, lfp={"ripple_band_hz": band_hz})
    judge = EventJudge(
        blocks[-_CONTEXT_BLOCKS:], sum(b.seconds for b in latest), config, rig.rate_hz
    )
    errors = judge.errors(old)
    for model, allowed, has_marks in candidates:
        if judge.errors(model) <= errors + allowed:
            state = after if has_marks else learnt
            return replace(state, model=_described(model, past, seen_s), number=learnt.number + 1)
    return learnt


def _split(blocks: Sequence[Remembered]) -> tuple[list[Remembered], ...]:
    """The past; what is held out, which is the latest blocks and running; and those blocks."""
    latest = list(blocks[-max(min(_HELD_BLOCKS, len(blocks) // 3), 1) :])
    held, wanted_s = list(latest), min(_HELD_RUNNING_S, sum(b.running_s for b in blocks) / 5)
    past: list[Remembered] = []
    for block in reversed(blocks[: -len(latest)]):
        wanted = block.is_running and sum(other.running_s for other in held) < wanted_s
        (held if wanted else past).insert(0, block)
    return past, held, latest


def _events_are_due(rig: Rig, learnt: Learnt, past: list[Remembered], seen_s: float) -> bool:
    lacking = {"ripples", "bursts"} & set(missing(learnt.model, rig.config))
    if learnt.model is None or (lacking and seen_s < _LONGEST_WAIT_S):
        return True
    waited_s = seen_s - learnt.events_s
    whole = bool(lacking) or not cut_short(newest(past, _EVENTS_RUNNING_S, _EVENTS_STILL_S))
    return whole and waited_s >= min(learnt.events_s, _LONGEST_WAIT_S / (5 if lacking else 1))


def _better_marks(
    rig: Rig,
    learnt: Learnt,
    events: Model,
    past: list[Remembered],
    held: list[Remembered],
    seen_s: float,
) -> tuple[Model | None, Learnt]:
    """The intensities that best explain the held-out spikes, if those are not the old ones."""
    old, config = learnt.model, rig.config
    best = _best_marks(rig, old, events, past, held)
    if not (best and best.model.track):
        return best.model if best else None, learnt
    running_s = best.model.diagnostics["running_s"]
    alike = 1 / _GROWTH < learnt.tested_running_s / running_s < _GROWTH
    settled = "places" not in missing(old, config) or unrun(best.model, config)
    if old and alike and settled and seen_s - learnt.tested_s < _LONGEST_WAIT_S:
        return with_tests_of(best.model, old), learnt
    model = tested(rig, best)
    if old and has_population(old) and cut_short(past):
        model = _no_laxer(model, old)
    return model, replace(learnt, tested_s=seen_s, tested_running_s=running_s)


def _best_marks(
    rig: Rig, old: Model | None, events: Model, past: list[Remembered], held: list[Remembered]
) -> MarksFit | None:
    """From all of the memory, or after a change in the cells from its newest part.

    The newest data always resemble those that are held out a little more, so that part must do
    clearly better, and must cover the same ground.
    """
    config, track = rig.config, next_track(rig, old.track if old else None, past)
    whole = fit_marks(rig, events, track, past)
    if not (whole and old):
        return whole
    if (old.track and not whole.model.track) or (
        unrun(whole.model, config) and not unrun(old, config)
    ):
        return None
    seconds = [sum(b.seconds for b in past if b.is_running == kind) for kind in (True, False)]
    margin = _CLEAR_GAIN * sum(len(block.features.spike_times) for block in held)
    best, gains = whole, mark_gains(whole.model, old, held, config)
    for share in (share for share in _SHARES if share * sum(seconds) >= _LEAST_SHARE_S):
        part = fit_marks(rig, events, track, newest(past, share * seconds[0], share * seconds[1]))
        if not (part and _covers(part.model, whole.model, config)):
            break
        if (own := mark_gains(part.model, old, held, config)).sum() > gains.sum() + margin:
            best, gains = part, own
    return best if gains[0] >= 0 and gains.sum() >= 0 else None


def _covers(part: Model, whole: Model, config: Config) -> bool:
    if not (part.track and whole.track):
        return part.track is whole.track
    known = visited_bins(whole, config)
    kept = (visited_bins(part, config) & known).sum() >= _COVERED_SHARE * known.sum()
    return bool(kept and (unrun(whole, config) or not unrun(part, config)))


def _no_laxer(model: Model, old: Model) -> Model:
    """Events that stimuli cut short reach less by chance than whole ones would."""
    assert model.spikes and model.spikes.population and old.spikes and old.spikes.population
    lower = model.spikes.population.content_threshold < old.spikes.population.content_threshold
    if not (lower and old.diagnostics.get("content")):
        return model
    kept = with_tests_of(model, old)
    return replace(kept, diagnostics=model.diagnostics | {"content": old.diagnostics["content"]})


def _candidates(
    config: Config, old: Model | None, events: Model | None, marks: Model | None
) -> list[tuple[Model, int, bool]]:
    """The newest first. Each with the errors that it may add, and whether it has the new marks."""
    found = []
    if events:
        ripples = [model.diagnostics.get("ripples", 0) if model else 0 for model in (events, old)]
        allowed = -1 if ripples[0] < min(ripples[1], _AMPLE_RIPPLES) else 0  # it has less to go on
        if marks:
            found.append((with_marks(events, marks), allowed, True))
        elif old and has_population(old) and has_population(events):
            found.append((with_marks(events, old), allowed, False))
        else:
            found.append((events, allowed, False))
    if old and marks and has_population(old):
        found.append((with_marks(old, marks), 0, True))
    lacks = set(missing(old, config))
    return [candidate for candidate in found if set(missing(candidate[0], config)) <= lacks]


def _described(model: Model, past: list[Remembered], seen_s: float) -> Model:
    found = model.diagnostics
    whole = {
        "span_s": [0.0, seen_s],
        "fitted_s": sum(block.seconds for block in past),
        "warnings": [*found.get("event_warnings", ()), *found.get("place_warnings", ())],
    }
    return replace(model, diagnostics=found | whole)


def compile_fitting() -> None:
    """Fill the compile cache with what a refit calls, by fitting some noise."""
    noise = np.random.default_rng(0).normal(0, 20, (9000, 1))
    fit_block(Block(Features(noise), 0.0, 6.0), Config(), None, ())
