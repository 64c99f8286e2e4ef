"""A signal chain as the GUI saves it, with our Python Processor in it."""

import re
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._recordings.formats.open_ephys_binary import BinaryRecording
from oe_replay_plugin._recordings.processors import NODE, processor_of

from . import placeholder

BOARD, BOARD_STREAM, FILE_READER = "Acquisition Board", "acquisition_board", "File Reader"
RECORD_NODE = "Record Node"
USUAL_BUFFER_MS = 23.2
_FIRST_ID = 100
_DEVICE_HZ = 44_100
# What the GUI's sound drivers offer. Asked for any other size, it takes the device's default.
_BUFFER_SIZES = (*range(64, 512, 32), *range(512, 1024, 64), *range(1024, 2049, 128))
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Stream(NamedTuple):
    """`channels` is 0 where that is not known beforehand."""

    name: str
    rate_hz: float
    channels: int


class Chain:
    """The XML, and what reaches the Python Processor.

    Attributes:
        node: the Python Processor's element.
        streams: those that pass through it, in the GUI's order.
        has_placeholder: whether `setup` must write the placeholder's recording.
    """

    def __init__(self, root: Element, node: Element, streams: Sequence[Stream]) -> None:
        self.root, self.node, self.streams = root, node, list(streams)
        self.has_placeholder = False

    @property
    def processors(self) -> list[Element]:
        return processors(self.root)

    @property
    def selected(self) -> int:
        """The place of the node's stream among `streams`."""
        return int(number(child(self.node, "PROCESSOR_PARAMETERS"), "current_stream", 0))

    @property
    def upstream(self) -> list[Element]:
        """From the source to the node. It includes any earlier branch of a Splitter."""
        row = holder(self.root, self.node).findall("PROCESSOR")
        return row[: row.index(self.node)]

    @property
    def downstream(self) -> list[Element]:
        """What is listed after the node. It includes any later branch of a Splitter."""
        row = list(holder(self.root, self.node))
        return row[row.index(self.node) + 1 :]

    @property
    def buffer_ms(self) -> float | None:
        """The buffer that loading this chain sets, or None if the GUI keeps its own."""
        audio = self.root.find("AUDIO")
        if audio is None or not (size := number(audio, "bufferSize", 0)):
            return None
        return 1000 * size / (number(audio, "sampleRate", 0) or _DEVICE_HZ)

    def set_buffer(self, buffer_ms: float) -> None:
        """Set the size that is nearest to this, of those that sound devices offer."""
        audio = child(self.root, "AUDIO")
        rate = number(audio, "sampleRate", 0) or _DEVICE_HZ
        least_ms, most_ms = (1000 * _BUFFER_SIZES[end] / rate for end in (0, -1))
        if not least_ms - 0.5 <= buffer_ms <= most_ms + 0.5:
            raise ReplayError(
                f"--buffer-ms is {buffer_ms:g}. Give {least_ms:.1f} to {most_ms:.1f} milliseconds."
            )
        size = min(_BUFFER_SIZES, key=lambda size: abs(1000 * size / rate - buffer_ms))
        fill(audio, sampleRate=f"{rate:g}", bufferSize=size)
        for device in audio.iterfind("*[@audioDeviceBufferSize]"):
            fill(device, audioDeviceBufferSize=size)

    def set_script(self, home: Path, script: Path) -> None:
        parameters, stream = child(self.node, "PROCESSOR_PARAMETERS"), self.selected
        # The GUI applies these in order, and the script needs the other two.
        parameters.attrib.clear()
        fill(parameters, current_stream=stream, python_home=home, script_path=script)

    def record_into(self, folder: Path) -> None:
        for processor in self.processors:
            if is_a(processor, RECORD_NODE):
                fill(child(processor, "PROCESSOR_PARAMETERS"), directory=folder)
        fill(child(self.root, "CONTROLPANEL"), recordPath=folder)

    def add_after(self, anchor: Element, new: Element) -> None:
        row = holder(self.root, anchor)
        insert(self.root, row, list(row).index(anchor) + 1, new)
        for merger in self.root.iter("MERGER"):
            for key in ("NodeA", "NodeB"):
                if merger.get(key) == anchor.get("nodeId"):
                    merger.set(key, new.attrib["nodeId"])

    def text(self) -> str:
        ElementTree.indent(self.root)
        body = ElementTree.tostring(self.root, "unicode")
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{body}\n'


def template() -> Element:
    text = resources.files(__package__).joinpath("signal_chain.xml").read_text(encoding="utf-8")
    return ElementTree.fromstring(text)


def usual_chain(folder: Path, recording: BinaryRecording | None) -> Chain:
    """A File Reader on `recording`, or else the board; then the node, a viewer, a Record Node."""
    root, folder = template(), folder.resolve()
    first, second = root.findall("SIGNALCHAIN")
    reader, board, merger, node, *_, recorder = first
    if recording:
        first.remove(board)
        first.remove(merger)
        root.remove(second)
        _play(reader, recording.oebin.resolve(), recording.stream_index, recording.duration_s)
        name = recording.data_file.parent.name
        _renumber_source(root, processor_of(name)[0])
        # The File Reader names its stream by the last word of the recorded stream's folder.
        stream = Stream(name.split(" ")[-1], recording.sample_rate, recording.channel_count)
        chain = Chain(root, node, [stream])
    else:
        first.remove(reader)
        _play(second[0], placeholder.oebin(folder), 0, placeholder.SECONDS)
        spare = Stream(placeholder.STREAM, placeholder.RATE_HZ, 1)
        chain = Chain(root, node, [Stream(BOARD_STREAM, 30_000.0, 0), spare])
        chain.has_placeholder = True
        fill(stream_parameters(recorder, spare), channels=1)  # those that are not recorded
    chain.record_into(folder)
    return chain


def _play(reader: Element, oebin: Path, stream: int, duration_s: float) -> None:
    seconds, milliseconds = divmod(int(1000 * duration_s), 1000)
    fill(
        reader[0],
        selected_file=oebin,
        active_stream=stream,
        end_time=f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        f".{milliseconds:03}",
    )


def _renumber_source(root: Element, source: int) -> None:
    """The File Reader takes the recorded source's ID, so that `safety.arm_source` still holds."""
    swap = {str(source): str(_FIRST_ID), str(_FIRST_ID): str(source)} if source > _FIRST_ID else {}
    for element in root.iter():
        for key in ("nodeId", "selectedTabNodeId"):
            if (old := element.get(key, "")) in swap:
                element.set(key, swap[old])


def processors(root: Element) -> list[Element]:
    """In the order in which the GUI loads them."""
    return root.findall("SIGNALCHAIN/PROCESSOR")


def holder(root: Element, processor: Element) -> Element:
    return next(row for row in root.iterfind("SIGNALCHAIN") if processor in list(row))


def insert(root: Element, row: Element, place: int, new: Element) -> None:
    """Put a processor into a SIGNALCHAIN, with an ID of its own."""
    fill(new, nodeId=1 + int(max(number(other, "nodeId", 0) for other in processors(root))))
    row.insert(place, new)
    order = processors(root).index(new)
    for switch in root.iterfind("SIGNALCHAIN/SWITCH"):  # it gives its Splitter's place in the order
        if (splitter := int(number(switch, "number", 0))) >= order:
            fill(switch, number=splitter + 1)


def new_node() -> Element:
    return next(processor for processor in processors(template()) if is_a(processor, NODE))


def is_a(processor: Element, *names: str) -> bool:
    return processor.get("pluginName", "").strip().casefold() in map(str.casefold, names)


def title(processor: Element) -> str:
    return f"{processor.get('pluginName')} ({processor.get('nodeId')})"


def child(parent: Element, tag: str) -> Element:
    """The first with this tag, which is made if there is none."""
    found = parent.find(tag)
    return SubElement(parent, tag) if found is None else found


def stream_parameters(processor: Element, stream: Stream) -> Element:
    """The element with a processor's settings for one stream, which is made if there is none."""
    for element in processor.iterfind("STREAM"):
        if element.get("name", "").casefold() == stream.name.casefold():
            return child(element, "PARAMETERS")
    element = SubElement(processor, "STREAM")
    fill(element, name=stream.name, sample_rate=stream.rate_hz, channel_count=stream.channels)
    return SubElement(element, "PARAMETERS")


def number(element: Element, key: str, default: float) -> float:
    text = element.get(key, "").strip()
    if text and not re.fullmatch(r"-?[0-9]{1,12}(\.[0-9]*)?", text):
        raise ReplayError(
            f"In the signal chain, {element.tag} has {key}={text[:40]!r}, which is not a number. "
            "Save the chain again in the GUI."
        )
    return float(text) if text else default


def fill(element: Element, **values: object) -> None:
    for key, value in values.items():
        if _NOT_XML.search(str(value)):
            raise ReplayError(f"The GUI cannot open the path {str(value)!r}. Rename it.")
        element.set(key, str(value))
