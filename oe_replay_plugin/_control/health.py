"""Which checks of the channels and of the model's fit fail. Each change goes in the journal."""

import numpy as np

from oe_replay_plugin._frontend.observation import NOISY, OUT, Observation
from oe_replay_plugin._frontend.probe.verifying import Verifier
from oe_replay_plugin._log.journal import Check, Journal, Kind, record
from oe_replay_plugin._native.bundle import Bundle, Ints2, zeros
from oe_replay_plugin._native.compiling import inner
from oe_replay_plugin._native.lanes import DOUBLES


class Health(Bundle):
    time_s: float
    misfit: bool  # so much fails that the content cannot be trusted
    failed: Ints2  # [check, channel or electrode]


def make_health(observation: Observation) -> Health:
    return Health(failed=zeros((len(Check), max(len(observation.wire_states), DOUBLES)), np.int64))


@inner
def report(
    health: Health, journal: Journal, check: int, index: int, failed: bool, value: float
) -> None:
    if failed != (health.failed[check, index] > 0):
        health.failed[check, index] = failed
        record(
            journal, Kind.HEALTH, (health.time_s, float(check), float(index), 1.0 * failed, value)
        )


@inner
def report_channels(health: Health, observation: Observation, journal: Journal) -> None:
    for states, out, noisy in (
        (observation.wire_states, Check.WIRE_OUT.value, Check.WIRE_NOISY.value),
        (observation.lfp_states, Check.LFP_OUT.value, Check.LFP_NOISY.value),
    ):
        for index in range(len(states)):
            for check, state in ((out, OUT), (noisy, NOISY)):
                report(health, journal, check, index, states[index] == state, 0.0)
    observation.states_changed = False


@inner
def report_probe(health: Health, verifier: Verifier, journal: Journal) -> None:
    for check, failed in (
        (Check.WRONG_PROBE.value, verifier.wrong_probe),
        (Check.NO_LFP_BAND.value, verifier.no_lfp),
    ):
        report(health, journal, check, 0, failed, 0.0)
