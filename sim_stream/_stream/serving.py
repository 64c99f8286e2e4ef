"""`stream`: a recording, served from its start to its end."""

import contextlib
from typing import Any

from oe_replay_plugin._config import Config
from oe_replay_plugin._progress import progress_bar
from oe_replay_plugin._recordings import Recording, TtlEdges

from .server import Server, StreamSettings


def stream(
    source: Recording,
    config: Config | None = None,
    *,
    wait: bool = False,
    progress: bool = False,
    **settings: Any,
) -> TtlEdges:
    """Serve a recording or an `Animal` as the GUI would, and return the TTL edges that came back.

    Args:
        config: for the ports, which are on this computer's loopback address unless it sets another.
        wait: begin when a client has connected.
        settings: the options of `oe-replay stream`, such as `buffer_ms`, `speed` and `seconds`.
    """
    server = Server(source, config or Config(), StreamSettings(**settings))
    with contextlib.closing(server):
        serve(server, wait, progress)
        return server.received


def serve(server: Server, wait: bool, progress: bool) -> None:
    while wait and not server.interface.subscribed:
        server.answer(0.1)
    with progress_bar("Streaming", server.sample_count, progress) as bar:
        server.play(bar.update)
