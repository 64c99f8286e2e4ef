"""The oe-replay node. Choose this file in the Python Processor of the Open Ephys GUI.

`oe-replay setup` wrote it. Settings belong in the config, which Reload reads again.
"""

import _imp
import contextlib
import os
import site
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

with contextlib.suppress(ImportError):
    import oe_pyprocessor  # noqa: F401  (the GUI crashes without it)

SETUP: dict[str, Any] = {}


def _check_python() -> None:
    version = "{}.{}".format(*sys.version_info)
    if version != SETUP["python_version"]:
        raise ImportError(
            f"The GUI runs Python {version}, but `oe-replay setup` ran in Python "
            f"{SETUP['python_version']}. Install oe-replay in Python {version} and run setup "
            "there, or use `oe-replay run`, which needs no Python in the GUI."
        )


def _share_libpython() -> None:
    """On Linux the GUI hides libpython's symbols, which every C extension needs, ctypes too."""
    maps = Path("/proc/self/maps")
    for line in maps.read_bytes().splitlines() if maps.exists() else ():
        library = os.fsdecode(line.split(None, 5)[-1])
        if Path(library).name.startswith("libpython3"):
            flags = sys.getdlopenflags()
            sys.setdlopenflags(os.RTLD_NOW | os.RTLD_GLOBAL)
            with contextlib.suppress(ImportError):  # it is opened, then found to be no module
                _imp.create_dynamic(ModuleSpec("libpython", None, origin=library))
            sys.setdlopenflags(flags)


def _find_packages() -> None:
    """Put the packages that setup saw ahead of any that the Python Home has."""
    own = [folder for folder in sys.path if Path(folder).name.endswith("-packages")]
    place = sys.path.index(own[0]) if own else len(sys.path)
    sys.path[place:place] = SETUP["paths"]
    for folder in SETUP["site_paths"]:
        site.addsitedir(folder)  # an editable install needs its .pth file run


if SETUP and "oe_replay_plugin" not in sys.modules:
    _check_python()
    _share_libpython()
    _find_packages()


def PyProcessor(processor: Any, num_channels: int, sample_rate: float) -> Any:
    """The GUI calls this on loading, on Reload, and when the stream changes."""
    try:
        from python_processor.loader import make_node
    except ImportError as error:
        raise ImportError(
            f"oe-replay is no longer where setup found it ({error}). "
            "Run `oe-replay setup` again, then restart the GUI."
        ) from None
    return make_node(__file__, SETUP, processor, num_channels, sample_rate)
