"""The GUI's part in the demo: it hands the node its buffers and collects the TTLs."""

from collections import defaultdict
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._config import Config, override
from oe_replay_plugin._config.template import plain_config
from oe_replay_plugin._files import atomic, write_text
from oe_replay_plugin._live.companion.shared import RINGS
from oe_replay_plugin._live.node.node import Node
from oe_replay_plugin._log.writer import LogWriter
from oe_replay_plugin._native.ring import drain
from oe_replay_plugin._pipeline.header import describe
from oe_replay_plugin._progress import progress_bar
from oe_replay_plugin._recordings import Recording

BUFFER_SAMPLES = 696  # what the GUI's default audio buffer holds of a 30 kHz stream


class Host:
    """A stand-in for the Python Processor.

    Attributes:
        time_s: the end of the current buffer, which is the soonest that its TTLs could go out.
    """

    def __init__(self) -> None:
        self.time_s = 0.0
        self._edges: dict[int, list[float]] = defaultdict(list)

    def add_python_event(self, line: int, state: bool, /) -> None:
        self._edges[line + 1].append(self.time_s)

    def pulses(self, line: int) -> NDArray[np.float64]:
        """(pulses, 2) when a line, counted from 1, rose and fell."""
        edges = self._edges[line]
        return np.array(edges + [self.time_s] * (len(edges) % 2)).reshape(-1, 2)


def run_node(recording: Recording, config: Config, model_path: Path, log_path: Path) -> Host:
    """Play a recording through the node. With no companion process, the log is written here."""
    host, rate = Host(), recording.sample_rate
    with TemporaryDirectory() as folder:
        path = Path(folder, "replay.toml")
        write_text(path, plain_config(override(config, live={"companion": False}).model_dump()))
        node = Node(host, recording.channel_count, rate, path, model_path)
    node.start_acquisition()
    started = datetime.now().astimezone().isoformat()
    header = describe(node.pipeline) | {"acquisition": 1, "started": started}
    bar = progress_bar("Playing", recording.sample_count)
    with bar, atomic(log_path) as scratch:
        log, samples = LogWriter(scratch, header), 0
        for buffer in recording.chunks(size=BUFFER_SAMPLES):
            samples += buffer.shape[1]
            host.time_s = samples / rate
            node.process(buffer)
            log.add({name: drain(getattr(node.pipeline.journal, name)) for name in RINGS})
            bar.update(buffer.shape[1])
        for fault in node.faults:
            log.add_fault(fault)
        log.flush({}, last=True)
        if log.problem:
            raise OSError(log.problem)
    node.close()
    return host
