"""The ElectricalSeries of an NWB file, as the standard has them and as the GUI writes them.

`open_ephys.analysis` 1.0.1 is not used: it does not import on Python 3.10, finds only files named
experiment*.nwb, and raises on a series that the GUI did not write.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from oe_replay_plugin._recordings.base import Candidate, TtlEdges, numbered_names
from oe_replay_plugin._recordings.nwb_file import (
    clock_origin,
    find_series,
    open_nwb,
    series_times,
    text,
)
from oe_replay_plugin._recordings.processors import processor_of
from oe_replay_plugin._recordings.stored import (
    StoredRecording,
    checked_rate,
    no_samples,
    open_ephys_unit,
)
from oe_replay_plugin._recordings.timeline import Timeline

_BLOCK_SAMPLES = 16384
_JITTER_S = 0.002
_LARGEST_ADC_STEP = 0.002  # in V; no headstage has steps of so few µV


def find(path: Path) -> list[Candidate]:
    """The acquired series or, if there are none, the processed ones."""
    with open_nwb(path) as file:
        found = list(find_series(file, "acquisition", "ElectricalSeries"))
        found = found or list(find_series(file, "processing", "ElectricalSeries"))
        return [
            Candidate(
                path,
                series.name.split("/", 2)[2],
                partial(GuiNwbRecording if _from_gui(series) else NwbRecording, path, series.name),
            )
            for series in found
        ]


def _from_gui(series: Any) -> bool:
    return hasattr(series.get("sync"), "dtype") and "channel_conversion" in series


class _Series(StoredRecording):
    """What both kinds share. The file stays open for as long as the recording lives."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self._file = path, open_nwb(path)
        self._series = self._file[name]
        self._data = self._series["data"]
        if self._data.size == 0:
            raise no_samples(path)
        if self._data.ndim not in (1, 2) or self._data.dtype.kind not in "iuf":
            raise ValueError(f"{name} is no table of samples and channels")
        self.channel_names = numbered_names(self._data.size // len(self._data))
        self._offset_steps: NDArray[np.float64] = np.zeros(self.channel_count)

    def _channel_conversion(self) -> NDArray[np.float64]:
        stated = np.asarray(self._series.get("channel_conversion", 1.0), np.float64).ravel()
        return np.broadcast_to(stated[: self.channel_count], self.channel_count)

    def _blocks(self, row: int, count: int) -> Iterator[NDArray]:
        for first in range(row, row + count, _BLOCK_SAMPLES):
            block = self._data[first : min(first + _BLOCK_SAMPLES, row + count)]
            block = block.reshape(len(block), self.channel_count)
            yield block + self._offset_steps if self._offset_steps.any() else block


class GuiNwbRecording(_Series):
    """A stream that the GUI recorded. It stores no channel names, so they are CH1.. and ADC1.."""

    def __init__(self, path: Path, name: str) -> None:
        super().__init__(path, name)
        self._stream = name.partition(".")[2]
        self.sample_rate = checked_rate(self._stated_rate(), path)
        self.bit_volts = self._channel_conversion() * 1e6
        kinds = self._series.get("channel_type", np.where(self.bit_volts < _LARGEST_ADC_STEP, 2, 0))
        self.units = tuple(open_ephys_unit("", "", kind) for kind in kinds[: self.channel_count])
        self.channel_names = tuple(
            f"{'ADC' if unit == 'V' else 'CH'}{self.units[: row + 1].count(unit)}"
            for row, unit in enumerate(self.units)
        )
        numbers, count = self._series["sync"], len(self._data)
        if len(numbers) != count:
            self._note_uneven_end(count)
        known = min(len(numbers), count)
        self._lay_out(
            Timeline.from_clock(lambda a, b: numbers[a:b], known, count, self.sample_rate)
        )

    def _stated_rate(self) -> float:
        """The GUI's NWB plugin before 0.2.2 gives every stream an interval of 1."""
        interval_s = float(np.ravel(self._series["timestamps"].attrs["interval"])[0])
        if interval_s != 1:
            return round(1 / interval_s, 1)
        messages = " ".join(map(text, self._series.parent.get("sync_messages/data", ())))
        rates = set(re.findall(rf" - {re.escape(self._stream)} @ (\S+) Hz", messages))
        if len(rates) != 1:
            raise ValueError(f"it does not state one sample rate for {self._stream}")
        return float(rates.pop())

    def ttl_edges(self) -> TtlEdges:
        parts, processors = [], {}
        own = self._series.name.rpartition("/")[2]
        for name in sorted(self._series.parent, key=lambda name: not name.startswith(own)):
            if name.partition(".")[2] == f"{self._stream}.TTL":
                events = self._series.parent[name]
                count = min(len(events["data"]), len(events["sync"]))
                signed = events["data"][:count].ravel().astype(int)
                samples = self.timeline.samples_at(events["sync"][:count])
                source, processors[source] = processor_of(name)
                parts.append((samples, np.abs(signed), signed > 0, source))
        return TtlEdges.merged(parts, processors)


class NwbRecording(_Series):
    """A standard series, with a rate or with a timestamp for every sample.

    Attributes:
        clock_origin: the moment from which the file's times count.
    """

    def __init__(self, path: Path, name: str) -> None:
        super().__init__(path, name)
        self.clock_origin = clock_origin(self._file)
        self.units = ("uV",) * self.channel_count
        volts = float(self._data.attrs.get("conversion", 1.0)) * self._channel_conversion()
        if not np.all(volts > 0):
            raise ValueError("its conversion to volts is not above 0")
        self._offset_steps = float(self._data.attrs.get("offset", 0.0)) / volts
        self._set_scale(volts * 1e6, self._data.dtype)
        if self.bit_volts.max() > 100:
            self.notes += (
                f"One step is {self.bit_volts.max():g} µV, so the file's `conversion` to volts "
                "is probably wrong.",
            )
        count = len(self._data)
        if "timestamps" in self._series:
            timeline = self._from_timestamps(self._series["timestamps"], count)
        else:
            self.sample_rate = checked_rate(self._series["starting_time"].attrs["rate"], path)
            self._start_s = float(self._series["starting_time"][()])
            timeline = Timeline.unbroken(count)
        self._lay_out(timeline)

    def _from_timestamps(self, times: Any, count: int) -> Timeline:
        """Timestamps are often a computer's, so they jitter and drift against the samples."""
        known = min(len(times), count)
        width = min(known // 8 + 1, 4096)
        firsts = np.linspace(0, known - 1 - width, 15).astype(int)
        span_s = np.median([times[first + width] - times[first] for first in firsts])
        if not span_s > 0:
            raise ValueError("its timestamps do not count up")
        measured = width / span_s
        nominal = round(measured / 250) * 250
        rate = nominal if abs(nominal / measured - 1) < 2e-4 else round(measured, 3)
        self.sample_rate, self._start_s = checked_rate(rate, self.path), float(times[0])
        tolerance = max(_JITTER_S * rate, 0.5)
        return Timeline.from_clock(
            lambda a, b: (times[a:b] - self._start_s) * rate, known, count, rate, tolerance
        )

    def seconds_at(self, file_times_s: ArrayLike) -> NDArray[np.float64]:
        """Times on the file's clock as seconds from the recording's first sample."""
        clocks = (np.asarray(file_times_s, np.float64) - self._start_s) * self.sample_rate
        return self.timeline.samples_at(clocks) / self.sample_rate

    def ttl_edges(self) -> TtlEdges:
        """Trodes' digital inputs, as the Frank lab stores them: Din n is line n."""
        parts = []
        for series in find_series(self._file, "processing/behavior", "TimeSeries"):
            if match := re.search(r"Din(\d+)$", text(series.attrs.get("description"))):
                high = np.asarray(series["data"]).ravel() > 0
                samples = np.rint(self.seconds_at(series_times(series)) * self.sample_rate)
                edges = np.diff(high, prepend=False) & (samples > 0)
                parts.append((samples[edges], np.full(edges.sum(), int(match[1])), high[edges]))
        return TtlEdges.merged(parts)
