"""Decodes and logs for the tests of `report` and `export`."""

from oe_replay_plugin._analysis.decoding.decode import decode
from oe_replay_plugin._config import parse_config
from oe_replay_plugin._model.storage import load_model
from sim_stream._paper import simulate_paper

ODD = r"<b>$\nope{$ & 'é'"


def paper_decode(folder, quiet=False):
    """Ten seconds with a rule that sends and one that never does, or a stretch with no event."""
    run = simulate_paper(10, 2)
    rules = [{"name": ODD, "pulses": 2}, {"name": "=sham", "line": 3, "sham": True}]
    regions = [{"name": "a/b: c", "linear_cm": [0, 50]}]
    config = parse_config({"rules": rules, "regions": regions, "safety": {"blank_ms": 0}})
    stop_s = run.events[0, 0] - 0.01 if quiet else None
    return decode(run.features, load_model("paper"), config, folder, stop_s=stop_s), run.events
