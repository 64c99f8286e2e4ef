"""The GUI's older "Open Ephys format": a .continuous file for each channel.

It is read by hand, because `open_ephys.analysis` 1.0.1 does not import on Python 3.10, loads whole
channels as float64, and raises on a last record that was cut short or a missing .openephys file.
neo takes the order of channels from their file names, which loses a Channel Map. The tests compare
this reader with the former.
"""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._recordings.base import Candidate, TtlEdges, natural_key
from oe_replay_plugin._recordings.stored import checked_rate, open_ephys_unit

from .channel_files import ChannelFilesRecording, RecordFormat

_CONTINUOUS = RecordFormat(
    1024,
    np.dtype(
        [
            ("clock", "<i8"),
            ("valid", "<u2"),
            ("recording", "<u2"),
            ("samples", ">i2", 1024),
            ("marker", "V10"),
        ]
    ),
)
_EVENTS = RecordFormat(
    1024,
    np.dtype(
        [
            ("clock", "<i8"),
            ("place", "<i2"),
            ("kind", "u1"),
            ("processor", "u1"),
            ("state", "u1"),
            ("line", "u1"),
            ("recording", "<u2"),
        ]
    ),
)
_TTL_EVENT = 3
_FILE_NAME = re.compile(r"(?P<stream>.+?)_(?:[A-D]\d?_)?(?:CH|AUX|ADC)?\d+(?P<experiment>_\d+)?")


def find(paths: Sequence[Path]) -> list[Candidate]:
    """The recordings of each stream in the .continuous files of one folder."""
    folder, unlisted = paths[0].parent, set(paths)
    streams = []
    for index in sorted(folder.glob("*.openephys"), key=natural_key):
        for channels, steps in _listed_streams(index):
            if unlisted.intersection(channels):
                unlisted -= set(channels)
                streams.append((channels, steps))
    groups: dict[tuple[str, str], list[Path]] = {}
    for path in sorted(unlisted, key=lambda p: ("ADC" in p.stem, "AUX" in p.stem, natural_key(p))):
        groups.setdefault(_stream_and_experiment(path), []).append(path)
    streams += [(channels, {}) for channels in groups.values()]
    candidates = []
    for channels, steps in streams:
        stream, experiment = _stream_and_experiment(channels[0])
        for number, records in _recordings(max(channels, key=_CONTINUOUS.count)):
            name = f"experiment{experiment[1:] or 1}/recording{number + 1}/{stream}"
            opener = partial(LegacyRecording, channels, steps, number, records)
            candidates.append(Candidate(folder, name, opener, tuple(channels)))
    return candidates


def _stream_and_experiment(path: Path) -> tuple[str, str]:
    match = _FILE_NAME.fullmatch(path.stem)
    return (match["stream"], match["experiment"] or "") if match else (path.stem.split("_")[0], "")


def _listed_streams(index: Path) -> Iterator[tuple[list[Path], dict[Path, float]]]:
    """Each stream's files in the GUI's order, and their bit_volts. A crash can leave no index."""
    try:
        root = ElementTree.parse(index).getroot()
    except ElementTree.ParseError:
        return
    for stream in root.iterfind("RECORDING/*"):
        steps = {
            index.with_name(channel.attrib["filename"]): float(channel.attrib["bitVolts"])
            for channel in stream.iterfind("CHANNEL")
        }
        if absent := [path for path in steps if not path.is_file()]:
            if len(absent) < len(steps):
                raise ReplayError(
                    f"{absent[0]} is missing. Restore it, or move {index.name} away to open the "
                    "other channels in the order of their names."
                )
            continue
        yield list(steps), steps


def _recordings(path: Path) -> Iterator[tuple[int, range]]:
    """Each recording's number and records; pressing Record again appends to the same files."""

    def number_at(record: int) -> int:
        return int(_CONTINUOUS.read(path, record, record + 1)["recording"][0])

    first, count = 0, _CONTINUOUS.count(path)
    while first < count:
        last = bisect_right(range(count), number_at(first), first + 1, key=number_at)
        yield number_at(first), range(first, last)
        first = last


def _header(path: Path) -> dict[str, str]:
    return dict(re.findall(r"header\.(\w+) = '?([^;']*)'?;", _CONTINUOUS.header(path)))


class LegacyRecording(ChannelFilesRecording):
    """One recording of one stream. The GUI pads its last record with zeros."""

    def __init__(
        self, paths: Sequence[Path], steps: dict[Path, float], number: int, records: range
    ) -> None:
        self.path, self._number = paths[0].parent, number
        headers = {path: _header(path) for path in paths}
        self.sample_rate = checked_rate(headers[paths[0]]["sampleRate"], paths[0])
        self.channel_names = tuple(header["channel"] for header in headers.values())
        self.units = tuple(map(open_ephys_unit, self.channel_names))
        self.bit_volts = np.array([steps.get(p) or float(headers[p]["bitVolts"]) for p in paths])
        if not steps:
            self.notes += (
                "No .openephys file lists the channels, so they are in the order of their names, "
                "which may not be a Channel Map's.",
            )
        self._scan(_CONTINUOUS, paths, records.start, records.stop)
        self._lay_out_records(samples_per_tick=1.0, tolerance=0.0)

    def ttl_edges(self) -> TtlEdges:
        stream, experiment = _stream_and_experiment(self._paths[0])
        for name in (stream, "all_channels"):  # from GUI 0.6 on, and before it
            path = self.path / f"{name}{experiment}.events"
            if path.is_file():
                events = _EVENTS.read(path)
                ttl = events[(events["kind"] == _TTL_EVENT) & (events["recording"] == self._number)]
                samples = self.timeline.samples_at(ttl["clock"])
                lines = ttl["line"].astype(int) + 1
                return TtlEdges.merged([(samples, lines, ttl["state"], ttl["processor"])])
        return TtlEdges.merged()
