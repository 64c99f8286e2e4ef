"""The script and the signal chain, from their templates."""

import hashlib
import re
from importlib import resources
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from oe_replay_plugin import files
from oe_replay_plugin.errors import ReplayError
from oe_replay_plugin.recordings.open_ephys_binary import BinaryRecording

from .environment import describe_python, python_home

SCRIPT = "replay_node.py"
CHAIN = "signal_chain.xml"

_PLACEHOLDER = "SETUP: dict[str, Any] = {}\n"
_SEALS = {
    SCRIPT: "# Setup replaces this file unless it was edited: {}\n",
    CHAIN: "<!-- Setup replaces this file unless it was edited: {} -->\n",
}
_MAX_BYTES = 10_000_000
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def refuse_edited(folder: Path, force: bool) -> None:
    """Stop if writing would replace anything but what setup itself wrote."""
    files.refuse_file(folder, "Give a folder for the script and the signal chain.")
    for name in _SEALS:
        if (folder / name).is_dir():
            raise ReplayError(f"{folder / name} is a folder. Move it, or choose another output.")
        if not _is_unedited(folder / name):
            files.refuse_existing(folder / name, force=force)


def write_node(
    folder: Path,
    config: Path,
    model: Path,
    recording: BinaryRecording | None = None,
    collect: bool = False,
) -> None:
    """Write `SCRIPT` and `CHAIN`. With no recording, the source is the Acquisition Board."""
    folder = folder.resolve()
    setup = {
        "folder": str(folder),
        "config": str(_keeping_its_name(config)),
        "model": "paper" if str(model).lower() == "paper" else str(_keeping_its_name(model)),
        "collect": collect,
        "channel_names": list(recording.channel_names) if recording else [],
        **describe_python(),
    }
    texts = {SCRIPT: _script(setup), CHAIN: _chain(folder, recording)}
    with files.atomic(folder / SCRIPT) as script, files.atomic(folder / CHAIN) as chain:
        for name, scratch in ((SCRIPT, script), (CHAIN, chain)):
            scratch.write_bytes(_sealed(name, texts[name]).encode())
    # Python would take a script of the same size and second for the old one.
    for compiled in folder.glob(f"__pycache__/{Path(SCRIPT).stem}.*.pyc"):
        compiled.unlink()


def _keeping_its_name(path: Path) -> Path:
    """Absolute, but a link stays a link, so that the user can point it elsewhere."""
    return path.parent.resolve() / path.name


def _template(name: str) -> str:
    return resources.files("python_processor").joinpath(name).read_text(encoding="utf-8")


def _script(setup: dict[str, Any]) -> str:
    entries = "".join(f"    {key!r}: {value!r},\n" for key, value in setup.items())
    return _template("script_template.py").replace(_PLACEHOLDER, f"SETUP = {{\n{entries}}}\n")


def _chain(folder: Path, recording: BinaryRecording | None) -> str:
    root = ElementTree.fromstring(_template(CHAIN))

    def fill(path: str, **values: object) -> None:
        for key, value in values.items():
            if _NOT_XML.search(str(value)):
                raise ReplayError(f"The GUI cannot open the path {str(value)!r}. Rename it.")
            root.findall(path)[0].set(key, str(value))

    parameters = "SIGNALCHAIN/PROCESSOR[@name='{}']/PROCESSOR_PARAMETERS".format
    if recording:
        seconds, milliseconds = divmod(int(1000 * recording.duration_s), 1000)
        fill(
            parameters("File Reader"),
            selected_file=recording.oebin.resolve(),
            active_stream=recording.stream_index,
            end_time=f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
            f".{milliseconds:03}",
        )
    chain = root.findall("SIGNALCHAIN")[0]
    chain.remove(chain[1 if recording else 0])
    fill(parameters("Python Processor"), python_home=python_home(), script_path=folder / SCRIPT)
    fill(parameters("Record Node"), directory=folder)
    fill("CONTROLPANEL", recordPath=folder)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _sealed(name: str, text: str) -> str:
    return text + _SEALS[name].format(hashlib.sha256(text.encode()).hexdigest()[:16])


def _is_unedited(path: Path) -> bool:
    try:
        text = files.read_text(path, _MAX_BYTES, "file")
    except ReplayError:
        return False
    return text == _sealed(path.name, text[: text.rfind("\n", 0, -1) + 1])
