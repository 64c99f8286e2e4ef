"""Which TTL lines are free for a stimulus.

The Arduino and Acq Board outputs match by line number alone, so a line that any other processor
uses would stimulate too.
"""

import numpy as np

from oe_replay_plugin._config import Config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._recordings import Recording, TtlEdges
from oe_replay_plugin._recordings.damage import reading
from oe_replay_plugin._recordings.processors import incoming, sender

SYNC_LINE = 1
# Labs wire their inputs from 1 up, and two of the three output plugins end at 8.
_PREFERRED = (*range(8, 0, -1), *range(9, 257))


def recorded_edges(recording: Recording | None) -> tuple[TtlEdges, list[str]]:
    """A recording's TTLs, or else none and a warning. Its samples are of use without them."""
    if recording is None:
        return TtlEdges.merged(), []
    try:
        with reading(recording.path):
            return recording.ttl_edges(), []
    except ReplayError as error:
        return TtlEdges.merged(), [f"The recording's TTL lines could not be checked. {error}"]


def input_lines(config: Config) -> dict[int, str]:
    """The lines on which the config expects TTLs from others, with the key that says so."""
    lines = {
        "safety.arm_line": config.safety.arm_line,
        "safety.stimulus_input_line": config.safety.stimulus_input_line,
        "position_file.sync_line": config.position_file.sync_line,
    }
    return {line: key for key, line in lines.items() if line}


def other_uses(config: Config, edges: TtlEdges) -> dict[int, str]:
    """Why each line that is not free is taken, as words that follow "which"."""
    uses = {SYNC_LINE: "is the usual sync line and the Acquisition Board's first digital input"}
    uses |= {line: f"is also {key}" for line, key in input_lines(config).items()}
    edges = incoming(edges)
    for line in np.unique(edges.lines).tolist():
        sources = np.unique(edges.sources[edges.lines == line]).tolist()
        senders = " and ".join(sender(edges, source) for source in sources)
        uses[line] = f"carries TTLs from {senders} in the recording"
    return uses


def free_lines(config: Config, edges: TtlEdges) -> list[int]:
    """The lines that nothing is known to use, the best first."""
    taken = {*other_uses(config, edges), config.output.replay_line, *(r.line for r in config.rules)}
    return [line for line in _PREFERRED if line not in taken]


def line_warnings(config: Config, edges: TtlEdges) -> list[str]:
    """A sentence for each rule whose line is not its own."""
    uses, free = other_uses(config, edges), iter(free_lines(config, edges))
    return [
        f"Rule '{rule.name}' is on line {rule.line}, which {uses[rule.line]}. An Arduino or Acq "
        "Board Output stimulates on every pulse there, whoever sends it, even with sham = true. "
        f"Move the rule and its output to a free line{_such_as(next(free, None))}."
        for rule in config.rules
        if rule.line in uses
    ]


def _such_as(line: int | None) -> str:
    return f", such as {line}" if line else ""
