"""Neuralynx: an .ncs file for each channel, and TTLs in .nev files.

They are read by hand, because neo refuses a channel whose name has a space in it, as real ones do,
splits channels with different input ranges into separate streams, and maps whole files into memory.
The tests compare this reader with neo.
"""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from oe_replay_plugin._recordings.base import Candidate, TtlEdges, natural_key
from oe_replay_plugin._recordings.stored import checked_rate

from .channel_files import ChannelFilesRecording, RecordFormat

_NCS = RecordFormat(
    16384,
    np.dtype(
        [
            ("clock", "<u8"),
            ("channel", "<u4"),
            ("rate", "<u4"),
            ("valid", "<u4"),
            ("samples", "<i2", 512),
        ]
    ),
)
_NEV = RecordFormat(
    16384,
    np.dtype(
        {
            "names": ["clock", "word", "text"],
            "formats": ["<u8", "<u2", "S128"],
            "offsets": [6, 16, 56],
        }
    ),
)
_PORT_LINES = 16
_JITTER_S = 1e-4


def find(paths: Sequence[Path]) -> list[Candidate]:
    """One stream for each set of .ncs files with the same rate and the same start."""
    groups: dict[tuple[int, float], list[Path]] = {}
    for path in sorted(paths, key=natural_key):
        if _NCS.count(path):  # a disabled channel leaves a bare header
            start = int(_NCS.read(path, 0, 1)["clock"][0])
            rate = checked_rate(_header(path)["SamplingFrequency"], path)
            groups.setdefault((start, rate), []).append(path)
    return [
        Candidate(
            group[0].parent,
            f"{group[0].stem} and {len(group) - 1} more at {rate:g} Hz",
            partial(NeuralynxRecording, group, rate),
        )
        for (_, rate), group in sorted(groups.items())
    ]


def _header(path: Path) -> dict[str, str]:
    pairs = re.findall(r"^\s*-(\S+)[ \t]+(.*)", _NCS.header(path), re.MULTILINE)
    return {key: value.strip().strip('"') for key, value in pairs}


class NeuralynxRecording(ChannelFilesRecording):
    """Channels in the order of their file names. An inverted input is turned back."""

    def __init__(self, paths: Sequence[Path], rate: float) -> None:
        self.path, self.sample_rate = paths[0].parent, rate
        headers = [_header(path) for path in paths]
        names = [header.get("AcqEntName", "") for header in headers]
        distinct = all(names) and len(set(names)) == len(names)
        self.channel_names = tuple(names if distinct else (path.stem for path in paths))
        self.units = ("uV",) * len(paths)
        self.bit_volts = np.array([float(header["ADBitVolts"]) * 1e6 for header in headers])
        self._inverted = [header.get("InputInverted", "").lower() == "true" for header in headers]
        self._scan(_NCS, paths, 0, max(map(_NCS.count, paths)))
        if len(self._clocks) > 8:  # old systems do not sample at the rate that they state
            record_us = np.median(np.diff(self._clocks))
            measured = float(np.median(np.diff(self._rows)) * 1e6 / max(record_us, 1))
            if 1e-3 < abs(measured / rate - 1) < 0.05:
                self.sample_rate = round(measured, 2)
                self.notes += (f"The header says {rate:g} Hz, but the clock shows {measured:g}.",)
        self._lay_out_records(self.sample_rate / 1e6, max(_JITTER_S * self.sample_rate, 0.5))

    def ttl_edges(self) -> TtlEdges:
        """Bit b of port p, both from 0, is line 16 p + b + 1."""
        found = [_NEV.read(path) for path in self.path.iterdir() if path.suffix.lower() == ".nev"]
        events = np.concatenate([np.zeros(0, _NEV.dtype), *found])
        events = events[np.char.find(events["text"], b"TTL") >= 0]
        events = events[np.argsort(events["clock"], kind="stable")]
        named = (re.search(rb"port (\d+)", text) for text in events["text"])
        ports = np.array([int(match[1]) if match else 0 for match in named])
        parts = []
        for port in np.unique(ports):
            mine = events[ports == port]
            samples = np.rint(self.timeline.samples_at(mine["clock"] * (self.sample_rate / 1e6)))
            bits = (mine["word"].astype(int)[:, None] >> np.arange(_PORT_LINES)) & 1
            event, bit = np.nonzero(np.diff(bits, axis=0, prepend=0))
            parts.append((samples[event], port * _PORT_LINES + bit + 1, bits[event, bit]))
        return TtlEdges.merged(parts).between(0, self.sample_count)
