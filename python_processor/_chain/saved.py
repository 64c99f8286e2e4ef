"""A signal chain that the user saved in the GUI, and the node's place in it."""

from pathlib import Path, PureWindowsPath
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from oe_replay_plugin._config import Config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._files import read_text
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._recordings.processors import NODE, is_side_stream
from python_processor._setup.writing import SCRIPT

from .chain import (
    BOARD_STREAM,
    FILE_READER,
    RECORD_NODE,
    Chain,
    Stream,
    child,
    fill,
    holder,
    insert,
    is_a,
    new_node,
    number,
    processors,
    title,
)
from .probes import joined_mend, refuse_ap_band, refuse_both_bands

_MAX_BYTES, _MAX_DEPTH = 20_000_000, 50
_SAVE_AGAIN = "Open it in GUI 1.0 with the source connected, and save it with File > Save As."
# The GUI takes these in any letter case.
_TAGS = {
    *("SETTINGS", "SIGNALCHAIN", "PROCESSOR", "PROCESSOR_PARAMETERS", "SWITCH", "MERGER"),
    *("STREAM", "PARAMETERS", "EDITOR", "OUTPUTCHANNEL", "AUDIO", "CONTROLPANEL"),
}


def read_chain(path: Path) -> Element:
    """The SETTINGS element of a file in any encoding."""
    text = read_text(path, _MAX_BYTES, "signal chain").lstrip()
    try:
        if "<!ENTITY" in text:
            raise ElementTree.ParseError("it defines entities")
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ReplayError(f"{path} is not a signal chain ({error}). {_SAVE_AGAIN}") from None
    level = [root]
    for _ in range(_MAX_DEPTH):
        for element in level:
            if element.tag.upper() in _TAGS:
                element.tag = element.tag.upper()
        level = [inner for element in level for inner in element]
    found = processors(root)
    keys = {"pluginName", "processorType", "nodeId"}
    if level or root.tag != "SETTINGS" or not found or any(keys - {*p.attrib} for p in found):
        raise ReplayError(f"{path} is not a signal chain of GUI 0.6 or later. {_SAVE_AGAIN}")
    return root


def our_node(root: Element, path: Path) -> Element | None:
    """The chain's Python Processor, if it has one. Somebody else's is refused."""
    nodes = [processor for processor in processors(root) if is_a(processor, NODE)]
    for node in nodes:
        script = child(node, "PROCESSOR_PARAMETERS").get("script_path", "")
        if len(nodes) > 1 or PureWindowsPath(script).name.casefold() not in ("", SCRIPT):
            raise ReplayError(
                f"{path} has a {title(node)} that runs {script or 'no script'}, and the GUI allows "
                "only one Python Processor. Delete it and save the chain, or use `oe-replay run`."
            )
    return nodes[0] if nodes else None


def with_node(path: Path, config: Config, model: Model | None) -> Chain:
    """The saved chain with the node just before a Record Node, so that both get the same data."""
    root = read_chain(path)
    node = our_node(root, path)
    recorders = [processor for processor in processors(root) if is_a(processor, RECORD_NODE)]
    if config.spikes.source == "gui":
        recorders = [one for one in recorders if _follows_spike_detector(root, one)] or recorders
    if node is None and not recorders:
        raise ReplayError(
            f"{path} has no Record Node, and the node goes just before one. Add it in the GUI, "
            "and save the chain again."
        )
    if not is_a(processors(root)[0], FILE_READER):
        refuse_both_bands(model)
    place, selected = _choose(recorders if node is None else [node], model, path)
    names = model.stream.channel_names if model and model.stream else ()
    refuse_ap_band(_streams(place)[selected], config, names)
    if node is None:
        node, row = new_node(), holder(root, place)
        insert(root, row, list(row).index(place), node)
    fill(child(node, "PROCESSOR_PARAMETERS"), current_stream=selected)
    return Chain(root, node, _streams(place))


def _follows_spike_detector(root: Element, processor: Element) -> bool:
    row = list(holder(root, processor))
    return any(is_a(other, "Spike Detector") for other in row[: row.index(processor)])


def _streams(processor: Element) -> list[Stream]:
    return [
        Stream(s.get("name", ""), number(s, "sample_rate", 0), int(number(s, "channel_count", 0)))
        for s in processor.iterfind("STREAM")
    ]


def _choose(places: list[Element], model: Model | None, path: Path) -> tuple[Element, int]:
    """The first stream that is like the model's, or else the largest. A user's choice stays."""
    found = [
        (place, index, stream)
        for place in places
        for index, stream in enumerate(_streams(place))
        if stream.channels and not is_side_stream(stream.name)
    ]
    if not found:
        raise ReplayError(
            f"{path} was saved with no data stream, and a Python Processor without one crashes "
            f"the GUI. {_SAVE_AGAIN}"
        )
    fitting = found
    if model and model.stream:
        count, rate = len(model.stream.channel_names), model.stream.sample_rate
        fitting = [
            (place, index, stream)
            for place, index, stream in found
            # The board may have been saved before its AUX and ADC channels were turned on.
            if (stream.channels == count or (_is_board(stream) and stream.channels < count))
            and abs(stream.rate_hz / rate - 1) < 1e-3
        ]
        if not fitting:
            listed = "; ".join(f"{s.name}, {s.channels} at {s.rate_hz:g} Hz" for *_, s in found)
            raise ReplayError(
                f"The model was fitted on {count} channels at {rate:g} Hz, and {path} has no such "
                f"stream ({listed}). Save the chain that the model's recording was made with, and "
                "record every channel of its stream." + joined_mend(count, _streams(found[0][0]))
            )

    def rank(choice: tuple[Element, int, Stream]) -> tuple[bool, int, float]:
        place, index, stream = choice
        chosen = number(child(place, "PROCESSOR_PARAMETERS"), "current_stream", -1)
        return index == chosen, stream.channels, stream.rate_hz

    return max(fitting, key=rank)[:2]


def _is_board(stream: Stream) -> bool:
    return stream.name.casefold().startswith(BOARD_STREAM)
