"""The binary format of the Open Ephys GUI, from 0.5 to 1.0.

It is read by hand, because `open_ephys.analysis` 1.0.1 does not import on the GUI's Python 3.10.
After a crash it also raises on a continuous.dat that ends within a sample, and silently gives no
TTLs or sample numbers where the .npy headers were not finished. The tests compare this reader with
that library and with neo.
"""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._files import read_text
from oe_replay_plugin._recordings.base import Candidate, TtlEdges
from oe_replay_plugin._recordings.npy import Column
from oe_replay_plugin._recordings.processors import NODE, NODE_TTLS, processor_of
from oe_replay_plugin._recordings.stored import (
    StoredRecording,
    checked_rate,
    interleaved_blocks,
    open_ephys_unit,
)
from oe_replay_plugin._recordings.timeline import Timeline

MAX_OEBIN_BYTES = 20_000_000


def find(oebin: Path) -> list[Candidate]:
    """The streams that a structure.oebin lists."""
    structure = json.loads(read_text(oebin, MAX_OEBIN_BYTES, "structure.oebin"))
    return [
        Candidate(
            oebin.parent,
            _folder(stream),
            partial(BinaryRecording, oebin, structure, place),
            (_data_file(oebin, stream).parent,),
        )
        for place, stream in enumerate(structure["continuous"])
    ]


def _folder(entry: dict[str, Any]) -> str:
    return str(entry["folder_name"]).replace("\\", "/").strip("/")


def _data_file(oebin: Path, stream: dict[str, Any]) -> Path:
    return oebin.parent / "continuous" / _folder(stream) / "continuous.dat"


def _sample_numbers(folder: Path) -> Column:
    """Before GUI 0.6 they were called timestamps. Later timestamps, often -1, are not used."""
    new, old = folder / "sample_numbers.npy", folder / "timestamps.npy"
    return Column(old if not new.exists() and Column(old).dtype.kind == "i" else new)


class BinaryRecording(StoredRecording):
    """One stream, with its channels in the file's order, which is a Channel Map's if there was one.

    Attributes:
        oebin: the file to give to the File Reader.
        stream_index: this stream's place, from 0, among those that the File Reader offers.
        data_file: its continuous.dat.
    """

    def __init__(self, oebin: Path, structure: dict[str, Any], place: int) -> None:
        streams = structure["continuous"]
        self.path = self.oebin = oebin
        self._structure, self._stream = structure, streams[place]
        self.stream_index = sum(_data_file(oebin, stream).is_file() for stream in streams[:place])
        self.data_file = _data_file(oebin, self._stream)
        self.sample_rate = checked_rate(self._stream["sample_rate"], oebin)
        channels = self._stream["channels"]
        if not 0 < len(channels) == self._stream["num_channels"]:
            raise ValueError("num_channels is not the number of channels that it lists")
        self.channel_names = tuple(str(channel["channel_name"]) for channel in channels)
        self.bit_volts = np.array([float(channel["bit_volts"]) for channel in channels])
        self.units = tuple(
            open_ephys_unit(name, channel.get("units", ""), channel.get("type"))
            for name, channel in zip(self.channel_names, channels, strict=True)
        )
        if not self.data_file.is_file():
            raise ReplayError(f"{self.data_file} is missing. Copy the whole recording folder.")
        count, spare_bytes = divmod(self.data_file.stat().st_size, 2 * len(channels))
        numbers = _sample_numbers(self.data_file.parent)
        padded = self._padded_timeline(numbers, count)
        expected = padded.sample_count if padded else numbers.count
        if spare_bytes or expected not in (0, count):
            self._note_uneven_end(count)
        if padded:
            self._lay_out(padded.in_a_file_with_gaps(count))
        elif known := min(numbers.count, count):
            self._lay_out(Timeline.from_clock(numbers.read, known, count, self.sample_rate))
        else:
            note = "There are no sample numbers, so gaps cannot be seen and TTLs may be shifted."
            self._lay_out(Timeline.unbroken(count, notes=(note,)))

    def _padded_timeline(self, numbers: Column, count: int) -> Timeline | None:
        """That of the numbers, if the file's `count` rows fill gaps with zeros, as before 0.6."""
        if numbers.path.name != "timestamps.npy" or not numbers.count:
            return None
        timeline = Timeline.from_clock(numbers.read, numbers.count, numbers.count, self.sample_rate)
        gap_rows = timeline.rows[(timeline.starts > timeline.rows) & (timeline.rows < count)]
        if not len(gap_rows) or next(self._blocks(int(gap_rows[0]), 1)).any():
            return None
        return timeline

    def _blocks(self, row: int, count: int) -> Iterator[NDArray]:
        return interleaved_blocks(self.data_file, 0, "<i2", self.channel_count, row, count)

    def ttl_edges(self) -> TtlEdges:
        """The edges from every processor on this stream, each with its processor's ID."""
        parts, processors = [], {}
        for entry in self._structure.get("events") or []:
            folder = self.oebin.parent / "events" / _folder(entry)
            if folder.name.startswith("TTL") and self._shares_clock(entry):
                old = folder / "channel_states.npy"
                states = Column(old if old.exists() else folder / "states.npy")
                numbers = _sample_numbers(folder)
                count = min(states.count, numbers.count)
                signed = states.read(0, count)
                samples = self.timeline.samples_at(numbers.read(0, count))
                source, processors[source] = processor_of(_folder(entry))
                if entry.get("identifier") == NODE_TTLS:  # the user may have renamed it
                    processors[source] = NODE
                parts.append((samples, np.abs(signed), signed > 0, source))
        return TtlEdges.merged(parts, processors)

    def _shares_clock(self, events: dict[str, Any]) -> bool:
        source = _folder(events).rpartition("/")[0]
        if source in map(_folder, self._structure["continuous"]):
            return source == _folder(self._stream)
        key = "stream_name" if "stream_name" in events else "sample_rate"
        return events.get(key) == self._stream.get(key)
