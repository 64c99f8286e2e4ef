"""What a generated script calls.

Scripts outlive releases, so `make_node` keeps its name and arguments, and the keys of `setup` keep
their meaning. A new key needs a default.
"""

import gc
import importlib
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from oe_replay_plugin.errors import ReplayError

# The environment is all that outlasts an interpreter.
_LOADED_IN = "OE_REPLAY_LOADED_IN"
_RESTARTED = os.environ.get(_LOADED_IN) == str(os.getpid()) and "numpy" not in sys.modules


def make_node(
    script: str, setup: Mapping[str, Any], processor: Any, num_channels: int, sample_rate: float
) -> Any:
    """The node for the script at this path, which holds `setup`."""
    if _RESTARTED:
        raise ReplayError(
            "The GUI has restarted its Python, as it does when a signal chain is replaced, and "
            "numpy cannot be loaded twice. Close the GUI and start it again."
        )
    os.environ[_LOADED_IN] = str(os.getpid())
    if chosen := _script_chosen_since(Path(script)):
        return chosen.PyProcessor(processor, num_channels, sample_rate)

    from oe_replay_plugin.live.node import Node, say

    config, model = locate_files(Path(script).absolute().parent, setup)
    try:
        node = Node(
            processor,
            num_channels,
            sample_rate,
            config,
            model,
            python=_interpreter(setup["python"]),
            collect=setup.get("collect", False),
            channel_names=setup.get("channel_names", ()),
        )
    except (ReplayError, OSError) as error:
        problem = str(error)
    else:
        say(f"Ready, with {config} and {model if node.pipeline.model else 'no model'}.")
        gc.collect()  # or the audio thread might be the one to free an earlier node
        return node
    # Raised out here, so that the GUI's dialog has no trail of our own frames.
    raise ReplayError(
        f"{problem}\nThe selected stream has {num_channels} channels at {sample_rate:g} Hz. "
        "Once this is mended, or the right stream is selected, press Reload."
    )


def locate_files(folder: Path, setup: Mapping[str, Any]) -> tuple[Path, Path]:
    """The config and the model, for a script that is now in `folder`.

    A file that lay in the script's folder, or a model that lay in the config's, is sought only in
    that folder's new place: a copy made for another animal must not fall back on the original.
    """
    moves = [(Path(setup["folder"]), folder)]

    def locate(path: Path) -> Path:
        for old, new in moves:
            if path.is_relative_to(old):
                return new / path.relative_to(old)
        for old, new in zip(moves[0][0].parents, folder.parents, strict=False):
            if path.is_relative_to(old):
                moved = new / path.relative_to(old)
                return moved if moved.exists() else path
        return path

    config = locate(Path(setup["config"]))
    moves.append((Path(setup["config"]).parent, config.parent))
    return config, locate(Path(setup["model"]))


def _script_chosen_since(script: Path) -> Any:
    """The module of the script that the user really chose, if that is another of the same name.

    The GUI appends a script's folder to `sys.path` and imports it by name, so a second choice
    would silently get the first one, with its animal's config.
    """

    def other_script(folder: str, than: Path) -> bool:
        found = Path(folder, script.name)
        return found.is_file() and found.resolve() != than.resolve()

    module = sys.modules.get(script.stem)
    if getattr(module, "__file__", None) != str(script) or not other_script(sys.path[-1], script):
        return None
    chosen = Path(sys.path[-1], script.name)
    sys.path[:] = [folder for folder in sys.path if not other_script(folder, chosen)]
    return module and importlib.reload(module)


def _interpreter(recorded: str) -> str:
    """The one that ran setup, or else the Python Home's. The GUI's `sys.executable` is neither."""
    home = Path(os.__file__).parents[1 if os.name == "nt" else 2]
    choices = (Path(recorded), home / "python.exe", home / "bin" / "python3")
    return str(next((path for path in choices if path.is_file()), recorded))
