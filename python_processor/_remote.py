"""A real GUI, started on a signal chain and driven through its HTTP server.

Every request goes through open-ephys-python-tools. This adds what that lacks: starting and ending
the process, and a time limit.
"""

import contextlib
import io
import os
import socket
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from open_ephys.control import OpenEphysHTTPServer

from oe_replay_plugin._errors import ReplayError

_ADDRESS = ("127.0.0.1", 37497)
_QUIT_S = 15.0


@contextlib.contextmanager
def running_gui(executable: str | Path, chain: Path, limit_s: float) -> Iterator[Any]:
    """Yield the GUI's `OpenEphysHTTPServer` once the chain has loaded, and end the GUI afterwards.

    It is killed after `limit_s`, because a request to a frozen GUI would never return.
    """
    _refuse_another_gui()
    # The GUI splits its command line at spaces, so it is given only the name.
    process = subprocess.Popen([executable, chain.name], cwd=chain.parent)
    watchdog = threading.Timer(limit_s, process.kill)
    watchdog.start()
    gui = OpenEphysHTTPServer(_ADDRESS[0])
    try:
        while not _answers(gui.status):
            if process.poll() is not None:
                raise ReplayError(
                    f"The GUI ended with code {process.returncode} before it answered. Open "
                    f"{chain} by hand, and check that File > Enable HTTP Server is on."
                )
            time.sleep(0.2)
        yield gui
    finally:
        if process.poll() is None and _answers(gui.idle) and _answers(gui.quit):
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_QUIT_S)
        watchdog.cancel()
        process.kill()
        process.wait()


def _answers(request: Any) -> bool:
    """With no server, the library prints a line and then trips over its missing response."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            request()
    except (UnboundLocalError, OSError):
        return False
    return True


def _refuse_another_gui() -> None:
    """The port is fixed, so our requests would start and stop somebody's experiment."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name != "nt")
        try:
            probe.bind(_ADDRESS)
        except OSError:
            raise ReplayError("Another Open Ephys GUI is running. Close it first.") from None
