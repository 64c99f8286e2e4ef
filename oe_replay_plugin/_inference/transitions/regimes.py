"""(L8) and (J1): the chain over the LFP's regimes, outside a population burst and inside one."""

import math

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._model.population import Population
from oe_replay_plugin._model.replay_model import Model, Switching


def regime_chain(model: Model | None, use: str) -> tuple[tuple[bool, ...], NDArray[np.float64]]:
    """Which regimes are events, and `Filter.transition`."""
    switching = model.switching if model else Switching.published(1e-9, 0.5)
    if not (model and model.spikes and use != "lfp"):
        return switching.is_event, switching.transition
    has_lfp, population = model.lfp and use != "spikes", model.spikes.population
    if population is None:
        switching = (model.joint_switching if has_lfp else None) or switching
        return switching.is_event, switching.transition
    if not has_lfp:
        return (False,), np.ones((4, 1, 1))
    in_burst = _with_ripples_following(switching, population, model.rate_hz)
    return switching.is_event, np.concatenate([switching.transition, in_burst])


def _with_ripples_following(
    switching: Switching, population: Population, rate_hz: float
) -> NDArray[np.float64]:
    """(J1): the regimes' transitions within a burst, where the background soon gives way."""
    share = population.with_ripple
    following_hz = share / (1 - share) / population.constants.duration_s
    transition, chance = switching.transition.copy(), -math.expm1(-following_hz / rate_hz)
    onsets = transition[0, 0] * switching.is_event
    transition[:, 0] += chance * (onsets / max(onsets.sum(), 1e-300) - transition[:, 0])
    return transition


def event_rows(model: Model | None, use: str) -> tuple[bool, ...]:
    """Which joint regimes are events."""
    is_event, transition = regime_chain(model, use)
    return is_event + (True,) * (len(is_event) if len(transition) > 2 else 0)
