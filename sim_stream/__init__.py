"""Simulated animals, recordings and live streams."""

import typing

from oe_replay_plugin._aliases import lazy_package

if typing.TYPE_CHECKING:
    from ._animal.animal import Animal as Animal
    from ._animal.settings import AnimalSettings as AnimalSettings
    from ._paper import simulate_paper as simulate_paper
    from ._stream.stimulator import Stimulator as Stimulator

_HOMES = {
    "Animal": "._animal.animal",
    "AnimalSettings": "._animal.settings",
    "Stimulator": "._stream.stimulator",
    "simulate_paper": "._paper",
}
__all__ = list(_HOMES)
__getattr__, __dir__ = lazy_package(__name__, _HOMES)
