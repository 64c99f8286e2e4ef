"""Learning in step with a decode, so that the same data always give the same models."""

import math
from collections.abc import Iterator

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._pipeline import Pipeline, Result
from oe_replay_plugin._pipeline.decoder import LearningDecoder
from oe_replay_plugin._pipeline.swapping import between_events

from .memory import Memory
from .refitting import Learnt, refit
from .schedule import FIRST_S, next_refit_s

_FITTING_S = 5.0  # stands for the time that a refit takes live


def learning(
    results: Iterator[Result], stream: Pipeline | LearningDecoder, problems: list[str]
) -> Iterator[Result]:
    """Pass on the stream's results, and give it new models between them.

    `problems` is left with the reason why the last refit failed, if it did.
    """
    rig = stream._rig
    assert rig
    memory, learnt, in_force = Memory(rig.rate_hz, rig.electrodes), Learnt(stream.model), 0
    due_s, ready_s, frozen_s = FIRST_S, 0.0, rig.config.learn.freeze_after_s or math.inf
    for result in results:
        yield result
        if isinstance(stream, Pipeline) and stream._follows_log:
            continue
        memory.add(vars(result), result.spikes, result.records)
        if memory.seen_s >= frozen_s:
            continue
        if learnt.model and learnt.number > in_force:
            if memory.seen_s >= ready_s and between_events(stream.core):
                stream._swap(learnt.model)
                in_force = learnt.number
        elif memory.seen_s >= due_s:
            due_s, ready_s = (
                next_refit_s(memory.seen_s, rig.config.learn),
                memory.seen_s + _FITTING_S,
            )
            try:
                learnt, problems[:] = refit(rig, learnt, memory.blocks, memory.seen_s), []
            except ReplayError as error:
                problems[:] = [str(error)]
