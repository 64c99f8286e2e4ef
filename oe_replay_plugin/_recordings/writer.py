"""Writing the binary format of GUI 1.0, which its File Reader plays.

open-ephys-python-tools writes no samples or TTLs. Its `create_oebin_file` describes only channels
named CH1.. with one scale, and no units or events.
"""

import itertools
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._files import atomic

from .base import TtlEdges
from .processors import NODE

NODE_FOLDER = "Record Node 101"
_RECORDING_FOLDER = Path("experiment1", "recording1")
_PROCESSOR, _PROCESSOR_ID, _STREAM = "File Reader", 100, "data"
_CHANNEL_TYPES = {"uV": 0, "V": 2}  # the GUI's ELECTRODE and ADC
_BLOCK_SAMPLES = 2048  # small enough to be transposed within the cache


def write_recording(
    folder: Path,
    chunks: Iterable[NDArray[np.float32]],
    *,
    sample_rate: float,
    channel_names: Sequence[str],
    bit_volts: Sequence[float] | NDArray[np.floating],
    units: Sequence[str],
    ttl: TtlEdges | None = None,
    stream: str = _STREAM,
) -> Path:
    """Write `folder/Record Node 101`, whole or not at all, and return its structure.oebin.

    Chunks are (channels, samples), in each channel's unit: "uV" or "V". Values are rounded to
    steps of `bit_volts` and saturate at the ends of int16; NaN becomes 0. An existing
    `Record Node 101` is replaced, so a command calls `files.refuse_existing` on it first.

    Each processor's TTLs are kept apart, under its ID. The File Reader takes the ID of the one
    farthest upstream, and plays only that one's.
    """
    steps = np.asarray(bit_volts, np.float32)
    if not 0 < len(channel_names) == len(steps) == len(units):
        raise ReplayError("Give one name, one bit_volts and one unit for each channel.")
    if not (np.all(steps > 0) and np.isfinite(steps).all() and 0 < sample_rate < np.inf):
        raise ReplayError("The sample rate and every bit_volts must be finite and above 0.")
    if not set(units) <= set(_CHANNEL_TYPES):
        raise ReplayError(f'A unit is "uV" or "V", but these came: {sorted(set(units))}.')
    node = Path(folder) / NODE_FOLDER
    ttl = ttl or TtlEdges.merged()
    senders = _senders(ttl)
    first = next(iter(senders))
    ttl = replace(ttl, sources=np.where(ttl.sources == 0, first, ttl.sources))
    with atomic(node) as scratch:
        root = scratch / _RECORDING_FOLDER
        continuous = root / "continuous" / _folder(_PROCESSOR, first, stream)
        _write_continuous(continuous, chunks, steps, sample_rate)
        for source, name in senders.items():
            events = root / "events" / _folder(name, source, stream) / "TTL"
            _write_ttl(events, ttl[ttl.sources == source], sample_rate)
        structure = _structure(float(sample_rate), channel_names, bit_volts, units, senders, stream)
        (root / "structure.oebin").write_text(json.dumps(structure, indent=2), encoding="utf-8")
        (root / "sync_messages.txt").write_text(
            f"Start Time for {_PROCESSOR} ({first}) - {stream} @ {sample_rate:g} Hz: 0\n",
            encoding="utf-8",
        )
    return node / _RECORDING_FOLDER / "structure.oebin"


def written_bytes(channels: int, samples: int) -> int:
    """Each sample takes an int16 a channel, a sample number and a timestamp."""
    return samples * (2 * channels + 16)


def _senders(ttl: TtlEdges) -> dict[int, str]:
    """The names of the processors by ID, with the File Reader first."""
    names = {**ttl.processors}
    for source in np.unique(ttl.sources).tolist():
        names.setdefault(source, "Processor")
    names.pop(0, None)
    upstream = [source for source, name in names.items() if name != NODE]
    unused = (source for source in itertools.count(_PROCESSOR_ID) if source not in names)
    first = upstream[0] if upstream else next(unused)
    return {first: _PROCESSOR} | {source: name for source, name in names.items() if source != first}


def _folder(processor: str, source: int, stream: str) -> str:
    return f"{re.sub(r'[^A-Za-z0-9-]', '_', processor)}-{source}.{stream}"


def _write_header(file: BinaryIO, dtype: str, count: int) -> None:
    """numpy pads it to the 128 bytes that the File Reader skips, whatever the count."""
    file.seek(0)
    header = {"descr": dtype, "fortran_order": False, "shape": (count,)}
    np.lib.format.write_array_header_1_0(file, header)


def _write_continuous(
    folder: Path, chunks: Iterable[NDArray[np.float32]], steps: NDArray[np.float32], rate: float
) -> None:
    folder.mkdir(parents=True)
    with (
        (folder / "continuous.dat").open("wb") as data_file,
        (folder / "sample_numbers.npy").open("wb") as numbers_file,
        (folder / "timestamps.npy").open("wb") as times_file,
    ):
        _write_header(numbers_file, "<i8", 0)
        _write_header(times_file, "<f8", 0)
        count = 0
        for chunk in chunks:
            if chunk.ndim != 2 or len(chunk) != len(steps):
                raise ReplayError(
                    f"A chunk has shape {chunk.shape}. Give ({len(steps)} channels, samples)."
                )
            for first in range(0, chunk.shape[1], _BLOCK_SAMPLES):
                block = chunk[:, first : first + _BLOCK_SAMPLES] / steps[:, None]
                block[np.isnan(block)] = 0
                np.clip(np.rint(block, out=block), -32768, 32767, out=block)
                data_file.write(block.astype("<i2").T.tobytes())
            numbers = np.arange(count, count + chunk.shape[1], dtype="<i8")
            numbers_file.write(numbers.tobytes())
            times_file.write((numbers / rate).tobytes())
            count += len(numbers)
        if count == 0:
            raise ReplayError("There are no samples to write.")
        _write_header(numbers_file, "<i8", count)
        _write_header(times_file, "<f8", count)


def _write_ttl(folder: Path, ttl: TtlEdges, rate: float) -> None:
    folder.mkdir(parents=True)
    words, word = [], 0
    for line, rising in zip(ttl.lines.tolist(), ttl.rising.tolist(), strict=True):
        bit = 1 << (line - 1) if line <= 64 else 0
        word = word | bit if rising else word & ~bit
        words.append(word)
    for name, dtype, values in (
        ("states", "<i2", np.where(ttl.rising, ttl.lines, -ttl.lines)),
        ("sample_numbers", "<i8", ttl.samples),
        ("timestamps", "<f8", ttl.samples / rate),
        ("full_words", "<u8", np.array(words, np.uint64)),
    ):
        np.save(folder / f"{name}.npy", np.asarray(values, dtype))


def _structure(
    rate: float,
    names: Sequence[str],
    bit_volts: Iterable[float],
    units: Sequence[str],
    senders: dict[int, str],
    stream_name: str,
) -> dict[str, Any]:
    channels = [
        {
            "channel_name": name,
            "description": "Written by oe-replay",
            "identifier": "filereader.stream",
            "history": f"{_PROCESSOR} -> Record Node",
            "bit_volts": float(step),
            "units": unit,
            "type": _CHANNEL_TYPES[unit],
        }
        for name, step, unit in zip(names, bit_volts, units, strict=True)
    ]
    stream, first = {"sample_rate": rate, "stream_name": stream_name}, next(iter(senders))
    continuous = {
        "folder_name": f"{_folder(_PROCESSOR, first, stream_name)}/",
        **stream,
        "source_processor_name": _PROCESSOR,
        "source_processor_id": first,
        "recorded_processor": "Record Node",
        "recorded_processor_id": 101,
        "num_channels": len(channels),
        "channels": channels,
    }
    events = [
        {
            "folder_name": f"{_folder(name, source, stream_name)}/TTL/",
            **stream,
            "channel_name": "TTL input",
            "description": "Written by oe-replay",
            "identifier": "sourceevent",
            "type": "int16",
            "source_processor": name,
            "initial_state": 0,
        }
        for source, name in senders.items()
    ]
    return {"GUI version": "1.0.1", "continuous": [continuous], "events": events, "spikes": []}
