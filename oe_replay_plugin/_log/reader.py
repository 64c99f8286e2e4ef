"""The log that the companion writes of each acquisition. Its times are on the node's clock."""

import json
import mmap
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oe_replay_plugin._config import Config, parse_config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._files import check_file

from . import format as form
from .journal import (
    FIELD_TYPES,
    RECORD_FIELDS,
    RECORD_WIDTH,
    RULE_COMMANDS,
    Command,
    Kind,
    Outcome,
    flag_names,
    records_of,
)
from .warnings import Warnings

MAX_LOG_BYTES = 20_000_000_000


def is_log(path: str | Path) -> bool:
    """Whether this is a file that begins as a live log does."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return file.read(len(form.SIGNATURE)) == form.SIGNATURE


def read_log(path: str | Path) -> "LiveLog":
    """Open a log, which may be cut short or still growing. Tables are read when first used."""
    path = Path(path)
    check_file(path, MAX_LOG_BYTES, "live log")
    if not is_log(path):
        raise ReplayError(f"{path} is not a live log. Give a {form.SUFFIX} file from live.log_dir.")
    return LiveLog(path)


class LiveLog:
    """One acquisition. Seconds count from its first sample; TTL lines count from 1.

    Attributes:
        header: see `header.describe`; also `acquisition`, its number, and `started`, in ISO 8601.
        complete: whether the companion closed the log.
        dropped: rows that the node had no room for, by ring, and `log_bytes` that a full disk lost.
        osc_ignored: OSC messages that were not used, by reason.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._places: dict[bytes, list[tuple[int, int]]] = defaultdict(list)
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            for kind, start, stop in form.frames(data):
                self._places[kind].append((start, stop))
        self.header: dict[str, Any] = json.loads(next(self._payloads(form.HEADER), b"{}"))
        if "log_version" not in self.header:
            raise ReplayError(f"The log {path} is damaged at its start. Copy it again.")
        if self.header["log_version"] > form.VERSION:
            raise ReplayError(
                f"{path} has format version {self.header['log_version']}, which is newer than "
                f"this oe-replay reads ({form.VERSION}). Upgrade oe-replay."
            )
        self.sample_rate: float = self.header["sample_rate"]
        self.complete = bool(self._places[form.END])
        del self._places[form.COUNTS][:-1]
        counts = json.loads(next(self._payloads(form.COUNTS), b"{}"))
        self.dropped: dict[str, int] = counts.get("dropped", {})
        self.osc_ignored: dict[str, int] = counts.get("osc", {})

    @cached_property
    def config(self) -> Config:
        """As the node used it, with the tables that it took from the model."""
        return parse_config(self.header["config"], f"the config in {self.path}")

    @cached_property
    def records(self) -> NDArray[np.float64]:
        """(records, 12) as in `Result.records`, but for the buffers'."""
        records = np.concatenate([np.zeros((0, RECORD_WIDTH)), *self._tables(form.RECORDS)])
        return np.vstack([records, *self._cut_short(records)]) if self.complete else records

    @cached_property
    def events(self) -> pd.DataFrame:
        """Every event. Of one that was under way at the end, only the start is known."""
        ended, begun = self._of_kind(Kind.EVENT), self._of_kind(Kind.TRIGGER)
        events = begun.merge(ended, how="outer").sort_values("event", ignore_index=True)
        first = ["event", "onset_s", "trigger_s", "end_s"]
        return events[first + [name for name in events if name not in first]]

    @cached_property
    def decisions(self) -> pd.DataFrame:
        """What each `rule` did in each event: `outcome` is "sent", "catch", "speed" and so on."""
        table = self._of_kind(Kind.DECISION)
        return table.assign(outcome=[Outcome(int(n)).name.lower() for n in table["outcome"]])

    @cached_property
    def pulses(self) -> pd.DataFrame:
        """When each pulse fell due."""
        return self._of_kind(Kind.PULSE)

    @cached_property
    def unsent(self) -> pd.DataFrame:
        """Pulses that were due but did not go out."""
        return self._of_kind(Kind.UNSENT)

    @cached_property
    def edges(self) -> pd.DataFrame:
        """The TTL edges that were sent, each at its buffer's first sample."""
        return self._of_kind(Kind.EDGE)

    @cached_property
    def status(self) -> pd.DataFrame:
        """Each change of `journal.Status`, as a number and as `flags` in words."""
        table = self._of_kind(Kind.STATUS).astype({"status": int})
        words = {status: " ".join(flag_names(status)) for status in set(table["status"].tolist())}
        return table.assign(flags=table["status"].map(words))

    @cached_property
    def buffers(self) -> pd.DataFrame:
        """`time_s`, `samples`, the computer's `clock_s`, and `previous_took_s`, both to 1 µs."""
        rows = np.concatenate([np.zeros((0, 4)), *self._buffer_tables()])
        return _data_frame(rows, RECORD_FIELDS[Kind.BUFFER])

    @cached_property
    def buffer_starts(self) -> NDArray[np.float64]:
        """(buffers,) the first sample of each."""
        starts = [np.round(rows[:, 0] * self.sample_rate) for rows in self._buffer_tables()]
        return np.concatenate([np.zeros(0), *starts])

    @cached_property
    def position(self) -> pd.DataFrame:
        """The tracked animal at 50 Hz: `time_s`, `x_cm`, `y_cm`, `linear_cm` and `speed_cm_s`."""
        names = ("time_s", "x_cm", "y_cm", "linear_cm", "speed_cm_s")
        return _data_frame(self._trace[:, [0, 4, 5, 3, 6]], names)

    @cached_property
    def probability(self) -> pd.DataFrame:
        """At 50 Hz: `time_s`, the highest `p_replay` since the last row, and `position_cm`."""
        return _data_frame(self._trace[:, :3], ("time_s", "p_replay", "position_cm"))

    @cached_property
    def faults(self) -> pd.DataFrame:
        """What went wrong in the node or the companion: `time_s`, `text` and `count`."""
        rows = [json.loads(payload) for payload in self._payloads(form.FAULT)]
        return _data_frame(rows, ("time_s", "text", "count"))

    @cached_property
    def commands(self) -> pd.DataFrame:
        """The user's changes: `time_s`, `command`, `rule`, `value` and `second_value`."""
        table, rules = self._of_kind(Kind.COMMAND), self.header["config"]["rules"]
        commands = [Command(int(number)) for number in table["command"]]
        pairs = zip(commands, table.pop("index"), strict=True)
        table.insert(
            2, "rule", [rules[int(i)]["name"] if c in RULE_COMMANDS else "" for c, i in pairs]
        )
        return table.assign(command=[command.name.lower() for command in commands])

    @cached_property
    def models(self) -> pd.DataFrame:
        """Each learnt model: the `time_s` and `sample` at which it took over, its `model` number,
        its `file`, relative to the log's folder, its `model_hash`, and what was still `missing`.
        """
        rows = [json.loads(payload) for payload in self._payloads(form.MODEL)]
        return _data_frame(rows, ("time_s", "sample", "model", "file", "model_hash", "missing"))

    @cached_property
    def warnings(self) -> list[str]:
        """Each channel that was left out or noisy, and each way in which the model did not fit."""
        return Warnings(self.header.get("names", {})).add(self.records).ever()

    @cached_property
    def seed(self) -> int:
        """That of the catch trials and delays."""
        drawn = records_of(self.records, Kind.SEED)["seed"]
        return int(drawn[0]) if len(drawn) else self.config.decoder.seed

    @cached_property
    def duration_s(self) -> float:
        """How far the log reaches, to 20 ms."""
        last = [table[-1, 0] for table in self._tables(form.TRACE, slice(-1, None))]
        return float(max(last, default=0.0))

    def inputs(self) -> Iterator[NDArray[np.float64]]:
        """Every input in order, a few at a time, as rows that `journal.Input` describes."""
        return self._tables(form.INPUTS)

    def checkpoints(self) -> Iterator[tuple[int, bytes]]:
        """The sample that follows each checkpoint, and its state for `Pipeline.restore`."""
        return ((int(row[0, 0]), row[1:].tobytes()) for row in self._tables(form.CHECKPOINT))

    @cached_property
    def _trace(self) -> NDArray[np.float64]:
        return np.concatenate([np.zeros((0, len(form.TRACE_FIELDS))), *self._tables(form.TRACE)])

    def _cut_short(self, records: NDArray[np.float64]) -> Iterator[NDArray[np.float64]]:
        """The decision of each stimulus that still waited at Stop, when the node cannot act."""
        decided = set(records_of(records, Kind.DECISION)[["event", "rule"]].tolist())
        for time_s, event, rule, delay_s, share in records_of(records, Kind.DELAYED).tolist():
            if (event, rule) not in decided and time_s + delay_s > self.duration_s:
                end_s = max(time_s + 1 / self.sample_rate, self.duration_s)
                values = (Kind.DECISION, end_s, event, rule, Outcome.DISARMED, time_s, share)
                yield np.pad(values, (0, RECORD_WIDTH - len(values)))

    def _buffer_tables(self) -> Iterator[NDArray[np.float64]]:
        return (form.unpack_buffers(rows, self.sample_rate) for rows in self._tables(form.BUFFERS))

    def _of_kind(self, kind: Kind) -> pd.DataFrame:
        table = _data_frame(records_of(self.records, kind), RECORD_FIELDS[kind])
        if "rule" in table:
            table["rule"] = [self.header["config"]["rules"][int(n)]["name"] for n in table["rule"]]
        return table

    def _payloads(self, kind: bytes, which: slice = slice(None)) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            for start, stop in self._places[kind][which]:
                file.seek(start)
                yield file.read(stop - start)

    def _tables(self, kind: bytes, which: slice = slice(None)) -> Iterator[NDArray[np.float64]]:
        return map(form.table, self._payloads(kind, which))


def _data_frame(rows: Any, columns: tuple[str, ...]) -> pd.DataFrame:
    types = {name: FIELD_TYPES[name] for name in columns if name in FIELD_TYPES}
    return pd.DataFrame(rows, columns=list(columns)).astype(types)
