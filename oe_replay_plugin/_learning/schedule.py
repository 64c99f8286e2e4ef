"""When to refit."""

from oe_replay_plugin._config.schema import LearnConfig

FIRST_S = 20.0
_SOONEST_S, _SHARE = 15.0, 0.25  # of all that has been seen


def next_refit_s(seen_s: float, settings: LearnConfig) -> float:
    """Early on, when a little more data makes a far better model, refits come more often."""
    return seen_s + min(max(_SHARE * seen_s, _SOONEST_S), settings.interval_s)
