"""A live log beside its recording: the inputs that it adds, and the node's work done again."""

import logging
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..config import Config
from ..errors import ReplayError
from ..journal import RECORD_FIELDS, Input, Kind
from ..pipeline import Pipeline, Result
from .alignment import find_log
from .base import Recording
from .live_log import LiveLog, describe

_DECIDING_TABLES = (
    *("channels", "spikes", "lfp", "position", "track", "regions"),
    *("decoder", "events", "rules", "safety"),
)
_CLOCK_TIMES = ("time_s", "onset_s", "trigger_s", "end_s")
_logger = logging.getLogger(__name__)


def _say(text: str) -> None:
    _logger.warning("oe-replay: %s", text)


def _needs_position(config: Config) -> bool:
    return config.position.source == "osc" and config.position_file.path is None


def logged_run(pipeline: Pipeline, recording: Recording, log: Path | None) -> "LoggedRun | None":
    """From `log`, or else from the config's log folder if the recording lacks an input."""
    config = pipeline.config
    needs_spikes = config.spikes.source == "gui"
    if log is None and not (needs_spikes or _needs_position(config)):
        return None
    try:
        return LoggedRun(pipeline, *find_log(log or config.live.log_dir, recording))
    except ReplayError as error:
        if log is not None:
            raise
        if needs_spikes:
            raise ReplayError(
                f'With spikes.source = "gui", spikes come from the live log. {error}'
            ) from None
        _say(f"There is no position, because OSC position comes from the live log. {error}")
        return None


class LoggedRun:
    """Feeds one pipeline from one log. Call `resume`, and if that fails, `start_afresh`.

    Attributes:
        offset: the node's number for the recording's first sample.
        shift: the pipeline's number for it, which is `offset` if the run is repeated, or else 0.
        repeats: whether the pipeline goes on from the node's own state.
    """

    def __init__(self, pipeline: Pipeline, log: LiveLog, offset: int) -> None:
        self.pipeline, self.log, self.offset = pipeline, log, offset
        self.shift, self.repeats = 0, False
        self._inputs: Iterator[NDArray[np.float64]] = log.inputs()
        self._from_sample, self._scheduled_s = 0, -np.inf
        self._decided: list[NDArray[np.float64]] = [np.zeros((0, 5))]
        ours, theirs = pipeline.config.spikes, log.config.spikes
        if ours.source == "gui" and (
            theirs.source != "gui"
            or [name.lower() for name in ours.gui_electrodes]
            != [name.lower() for name in theirs.gui_electrodes]
            or log.header["layout"]["mark_dimensions"] != pipeline.layout.mark_dimensions
        ):
            raise ReplayError(
                f"{log.path} does not hold the GUI's spikes of spikes.gui_electrodes. Use the "
                'electrodes that the node had, or set spikes.source = "detect".'
            )
        if lost := log.dropped.get("inputs"):
            _say(f"{log.path} lacks {lost} inputs, which came while the companion was stalled.")

    def resume(self, start: int, stop: int) -> int | None:
        """Take on the node's state, and return the recording's sample that follows it.

        That is the last such sample up to `start`, or else the first before `stop`. With none,
        say why the decisions will not be the live ones.
        """
        pipeline = self.pipeline
        if pipeline.model is None:
            return None
        if not (obstacle := self._difference()):
            chosen: tuple[int, bytes | None] | None = (0, None) if self.offset <= 0 else None
            for sample, state in self.log.checkpoints():
                place = sample - self.offset
                if 0 <= place < stop and (chosen is None or place <= start):
                    chosen = sample, state
            if chosen and chosen[0] - self.offset < stop:
                if chosen[1] is not None:
                    pipeline.restore(chosen[1])
                self.shift, self.repeats, self._from_sample = self.offset, True, chosen[0]
                return chosen[0] - self.offset
            obstacle = "no checkpoint in this stretch"
        _say(
            f"{self.log.path.name} has {obstacle}, so decoding starts afresh with the logged "
            "inputs, and its decisions may differ from the live ones."
        )
        return None

    def _difference(self) -> str:
        ours, theirs = describe(self.pipeline), self.log.header
        if ours["model_hash"] != theirs["model_hash"]:
            return "another model" if theirs["model_hash"] else "no model"
        if ours["kernel_digest"] != theirs["kernel_digest"]:
            return f"another build of oe-replay ({theirs['package_version']})"
        tables = [t for t in _DECIDING_TABLES if ours["config"][t] != theirs["config"][t]]
        if tables:
            return f"other settings in [{'], ['.join(tables)}]"
        stream = ("channel_count", "sample_rate")
        return "another stream" if any(ours[key] != theirs[key] for key in stream) else ""

    def start_afresh(self, start: int) -> None:
        """The pipeline will begin at this sample of the recording, on the recording's clock."""
        self._from_sample = start
        if _needs_position(self.pipeline.config) and not self._gives_position:
            _say(f"There is no position, because {self.log.path.name} holds none from OSC.")

    @property
    def _gives_position(self) -> bool:
        config = self.pipeline.config
        other = config.position.source == "adc" or config.position_file.path is not None
        return self.log.config.position.source == "osc" and (self.repeats or not other)

    @property
    def lines(self) -> list[int]:
        """The incoming TTL lines whose edges are in the log."""
        safety = self.log.config.safety
        return [line for line in (safety.arm_line, safety.stimulus_input_line) if line]

    def schedule_until(self, time_s: float) -> None:
        """Hand the pipeline its inputs up to at least this time on its own clock."""
        pipeline, parts = self.pipeline, []
        while self._scheduled_s <= time_s and (rows := next(self._inputs, None)) is not None:
            moved = self.offset - self.shift
            samples = np.round(rows[:, 0] * self.log.sample_rate) - moved
            rows[:, 0] = samples / pipeline.wiring.sample_rate
            self._scheduled_s, kinds = rows[-1, 0], rows[:, 1]
            rows[kinds == Input.SPIKE, 3] -= moved
            # A checkpoint holds every input before it. A fresh start must learn of the arm line.
            wanted = (samples >= self._from_sample) | ((kinds == Input.TTL) & (not self.repeats))
            wanted &= (kinds != Input.POSITION) | self._gives_position
            wanted &= (kinds != Input.SPIKE) | (pipeline.config.spikes.source == "gui")
            part = np.zeros((wanted.sum(), pipeline.layout.input_width))
            part[:, : rows.shape[1]] = rows[wanted, : part.shape[1]]
            parts.append(part)
        if parts:
            pipeline.schedule_rows(np.concatenate(parts))

    def on_recording_clock(self, result: Result, start: int) -> Result:
        """A repeated run's result, from the recording's sample `start` on."""
        rate = self.pipeline.wiring.sample_rate

        def moved(times_s: NDArray[np.float64]) -> NDArray[np.float64]:
            return (np.round(times_s * rate) - self.shift) / rate

        self._decided.append(result.records[result.records[:, 0] == Kind.DECISION, :5])
        records, spikes = result.records.copy(), result.spikes.copy()
        spikes[:, 0] = moved(spikes[:, 0])
        early = np.zeros(len(records), bool)
        for kind, names in RECORD_FIELDS.items():
            rows = records[:, 0] == kind
            for column, name in enumerate(names if rows.any() else (), 1):
                if name in _CLOCK_TIMES:
                    records[rows, column] = moved(records[rows, column])
                elif name == "sample":
                    records[rows, column] -= self.shift
            early |= rows & (records[:, 1] < (start if names[0] == "sample" else start / rate))
        result = replace(result, time=moved(result.time))
        first = np.searchsorted(result.time, start / rate)
        steps = {field.name: getattr(result, field.name)[first:] for field in fields(result)}
        others = {"records": records[~early], "spikes": spikes[spikes[:, 0] >= start / rate]}
        return Result(**steps | others)

    def finish(self, start: int) -> Result:
        """End a repeated run. An event that is cut short gets no decision that the node lacked."""
        self._verify()
        last = self.pipeline.finish()
        records = last.records[last.records[:, 0] != Kind.DECISION]
        return self.on_recording_clock(replace(last, records=records), start)

    def _verify(self) -> None:
        rate, logged = self.pipeline.wiring.sample_rate, self.log.records
        last_s = min((self.pipeline.engine.frontend.samples - 0.5) / rate, self.log.duration_s)
        ours, theirs = (
            {tuple(row) for row in rows.tolist() if self._from_sample / rate <= row[1] < last_s}
            for rows in (np.concatenate(self._decided), logged[logged[:, 0] == Kind.DECISION, :5])
        )
        if differing := ours ^ theirs:
            _say(
                f"From {min(row[1] for row in differing) - self.shift / rate:.3f} s on, some "
                "decisions differ from the log's. The recording may not hold exactly the samples "
                "that the node saw, or this processor rounds differently. The log's are what "
                "happened."
            )
