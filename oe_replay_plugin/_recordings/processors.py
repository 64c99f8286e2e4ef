"""The GUI's processors and streams, as the names in a recording show them."""

import re

import numpy as np

from .base import TtlEdges

NODE, NODE_TTLS = "Python Processor", "pythonprocessor.ttl"
PLACEHOLDER = "oe_replay_placeholder"
_NAME_AND_ID = re.compile(r"(.+?)-([0-9]{1,9})\.")
_NOT_NEURAL = re.compile(
    rf"(?:^|[._])(?:memory.?usage|imu.?port.?[a-d]|{PLACEHOLDER})(?:-[ab])*$", re.IGNORECASE
)


def processor_of(folder: str) -> tuple[int, str]:
    """The ID and name in, say, "Acquisition_Board-100.Rhythm Data"; 0 if it has none."""
    match = _NAME_AND_ID.match(folder)
    return (int(match[2]), match[1].replace("_", " ")) if match else (0, "")


def is_side_stream(name: str) -> bool:
    """Whether this is a board's memory monitor or motion sensor, or `setup`'s placeholder."""
    return bool(_NOT_NEURAL.search(name))


def sent_by(edges: TtlEdges, *names: str) -> np.ndarray:
    """(edges,) which came from a processor with one of these names."""
    wanted = [name.casefold() for name in names]
    ids = [source for source, name in edges.processors.items() if name.casefold() in wanted]
    return np.isin(edges.sources, ids)


def incoming(edges: TtlEdges) -> TtlEdges:
    """Without those that the node itself sent."""
    return edges[~sent_by(edges, NODE)]


def sender(edges: TtlEdges, source: int) -> str:
    """A processor as a message names it."""
    if name := edges.processors.get(source):
        return f"{name} ({source})"
    return f"processor {source}" if source else "the acquisition system"
