"""The script that the GUI loads, and the signal chain around it."""

from oe_replay_plugin._aliases import lazy_package

__getattr__, __dir__ = lazy_package(__name__, {})
