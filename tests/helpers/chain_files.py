"""Signal chains as the GUI saves them, and recordings with TTLs, for the tiny model of zmq_rig."""

import runpy
from xml.etree import ElementTree

from oe_replay_plugin._cli import main
from oe_replay_plugin._recordings import TtlEdges, write_recording
from tests.helpers.zmq_rig import RATE

NAMES = {100: "Acquisition Board", 101: "Python Processor", 102: "Network Events"}
# type, index, processorType, libraryName
_KINDS = {
    "Acquisition Board": (4, 0, 2, "Acquisition Board"),
    "File Reader": (0, 2, 2, ""),
    "Merger": (0, 0, 5, ""),
    "Splitter": (0, 1, 4, ""),
    "Record Node": (0, 3, 8, ""),
}


def command(*words):
    return main([str(word) for word in words])


def pulses(line, source, *times_s, length_s=0.01):
    """A part for `ttls`."""
    samples = [round(RATE * (time_s + late_s)) for time_s in times_s for late_s in (0, length_s)]
    return samples, line, [1, 0] * len(times_s), source


def ttls(*parts, names=NAMES):
    return TtlEdges.merged(parts, names)


def save(folder, source):
    """`source` as an Open Ephys recording; returns its structure.oebin."""
    described = ("sample_rate", "channel_names", "bit_volts", "units")
    layout = {key: getattr(source, key) for key in described}
    return write_recording(folder, source.chunks(), **layout, ttl=source.ttl_edges())


def processor(name, node_id, inside="", streams=(("data", 4, RATE),)):
    kind, index, role, library = _KINDS.get(name, (1, 0, 1, name))
    listed = "".join(
        f'<STREAM name="{stream}" sample_rate="{rate}.0" channel_count="{count}"><PARAMETERS/>'
        "</STREAM>"
        for stream, count, rate in streams
    )
    return (
        f'<PROCESSOR name="{name}" insertionPoint="{int(role != 2)}" pluginName="{name}" '
        f'type="{kind}" index="{index}" libraryName="{library}" processorType="{role}" '
        f'nodeId="{node_id}">{inside}{listed}</PROCESSOR>\n'
    )


def saved_chain(path, *elements, more="", encoding="utf-8"):
    path.write_text(
        '<?xml version="1.0" encoding="UTF-8"?>\n<SETTINGS><INFO><VERSION>1.0.1</VERSION>'
        "<PLUGIN_API_VERSION>10</PLUGIN_API_VERSION></INFO>"
        f"<SIGNALCHAIN>{''.join(elements)}</SIGNALCHAIN>{more}</SETTINGS>",
        encoding=encoding,
    )
    return path


def written(folder):
    return ElementTree.parse(folder / "signal_chain.xml").getroot()


def plugins(folder, name=None):
    """The chain's plugins' names, or the elements of the one that is named."""
    found = list(written(folder).iter("PROCESSOR"))
    return [p for p in found if p.get("name") == name] if name else [p.get("name") for p in found]


def by_stream(element, key):
    return {s.get("name"): s.find("PARAMETERS").get(key) for s in element.iter("STREAM")}


class Gui:
    """Loads a folder's script as the Python Processor does, and keeps its edges (lines from 1)."""

    def __init__(self, folder, channels=4, rate=float(RATE)):
        self.sample, self.edges = 0, []
        script = runpy.run_path(str(folder / "replay_node.py"))
        self.node = script["PyProcessor"](self, channels, rate)

    def add_python_event(self, line, state):
        self.edges.append((self.sample, line + 1, state))

    def play(self, source, size=696):
        """A recording, with the TTLs of every processor in it."""
        edges = source.ttl_edges()
        for data in source.chunks(size=size):
            now = edges.between(self.sample, self.sample + size)
            for sender, line, state in zip(now.sources, now.lines, now.rising, strict=True):
                self.node.handle_ttl_event(int(sender), "TTL", 0, int(line) - 1, bool(state))
            self.node.process(data)
            self.sample += data.shape[1]

    def rises_s(self, line):
        return [sample / RATE for sample, which, state in self.edges if state and which == line]


def warnings(capsys):
    lines = capsys.readouterr().out.splitlines()
    return "\n".join(line for line in lines if line.startswith("Warning"))
