"""The streaming object for raw buffers. The GUI node, the ZMQ client and `decode` all run this."""

import math
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._config import Config
from oe_replay_plugin._control.rules import check_live_position, reseed
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._frontend.stream import make_frontend
from oe_replay_plugin._log.journal import Input, JournalLayout
from oe_replay_plugin._model.replay_model import Model, Stream
from oe_replay_plugin._native.bundle import constant, zeros
from oe_replay_plugin._native.ring import READ, WRITTEN, Ring, drain, fill

from .core import finish_core, journal_layout, make_core
from .engine import Engine, announce_spike, announce_ttl, drop_lines, run_buffer
from .matching import inherit, wire_for
from .result import Result

PROBABILITY_STEPS = 10_000
POSITION_STEPS_PER_CM = 10
_HEADSTAGE_BIT_VOLTS = 0.195
_ROOM_STEPS = 4096


class Pipeline:
    """Raw samples in; probabilities, events and TTL edges out.

    Apart from the edges, which the GUI ties to buffers, and the blanking that counts from them, no
    result depends on how the samples are cut into buffers. None depends on a later sample. Times
    count from the first sample.

    Args:
        model: or None to pass on only LFP, spikes and position.
        channels: their names, or their number.
        details: keep what the smoother needs.
        stream: without a model, the dead channels and thresholds that `fit` found.
        share: given the journal's layout, returns the zeroed memory to keep it in. Whoever reads
            that memory then gets the results and checkpoints, and buffers go in through
            `engine.run_buffer`.
    """

    def __init__(
        self,
        model: Model | None,
        config: Config | None,
        sample_rate: float,
        channels: int | Sequence[str],
        *,
        details: bool = False,
        stream: Stream | None = None,
        share: Callable[[JournalLayout], Any] | None = None,
    ) -> None:
        self.model = model
        self.config = config = inherit(config or Config(), model)
        names = [""] * channels if isinstance(channels, int) else channels
        stream = model.stream if model else stream
        self.wiring = wiring = wire_for(model, config, sample_rate, names, stream)
        usual_uv = np.full(len(names), config.spikes.threshold_uv)
        thresholds_uv = stream.thresholds_uv if stream else usual_uv
        numbered = model and len(model.electrodes) == len(wiring.electrodes)
        self.electrodes = (
            sorted(model.electrodes) if model and numbered else list(range(len(wiring.electrodes)))
        )
        frontend = make_frontend(wiring, config, thresholds_uv)
        self.core = make_core(
            model,
            config,
            wiring.step_rate_hz,
            len(wiring.lfp),
            self.electrodes,
            wiring.mark_dimensions,
        )
        for column, row in enumerate(wiring.lfp):
            if row in wiring.dead + wiring._lost:
                self.core.guard.back_s[column] = math.inf
                self.core.guard.lfp_changed |= (
                    row in wiring._lost and column in self.core.guard.watched
                )
        self._names = names if any(names) or not stream else stream.channel_names
        self._live = share is not None
        if self._live and model:
            check_live_position(config)
        self._memory = [*frontend.memory(), *self.core.memory()]
        self._initial = self.snapshot()
        self.layout = journal_layout(self.core, _ROOM_STEPS // (4 if details else 1), details)
        if share:
            self.layout = replace(self.layout, checkpoint=1 + -(-len(self._initial) // 8))
        self.journal = self.layout.lay_over(share(self.layout) if share else None)

        def scale(row: int, given: float | None, steps: int) -> float:
            return given or steps * (stream.bit_volts[row] if stream else _HEADSTAGE_BIT_VOLTS)

        def inputs() -> Ring:
            room, width = self.layout.shapes["inputs"]
            return Ring(counters=zeros(3, np.int64), rows=zeros((room + 1, width)))

        output = config.output
        self.engine = Engine(
            channel_count=wiring.channel_count,
            adc_channels=len(wiring.position) if config.position.source == "adc" else 0,
            cm_per_volt=config.position.cm_per_volt,
            zero_volts=config.position.zero_volts,
            lost_volts=config.position.lost_volts,
            probability_row=wiring.probability_output,
            position_row=wiring.position_output,
            probability_scale=scale(
                wiring.probability_output, output.probability_scale, PROBABILITY_STEPS
            ),
            position_scale=scale(
                wiring.position_output, output.position_scale, POSITION_STEPS_PER_CM
            ),
            spike_origin=-math.inf,
            frontend=frontend,
            core=self.core,
            journal=self.journal,
            arrivals=inputs(),
            schedule=inputs(),
            regions=constant([(part.ctypes.data, len(part)) for part in self._memory], np.int64),
        )
        self._scheduled: NDArray[np.float64] = np.zeros((0, self.layout.input_width))
        self._seed_trials()
        _compile(self.engine)

    @property
    def samples(self) -> int:
        """How many have gone in."""
        return self.engine.frontend.samples + self.engine.frontend.filled

    def process(self, data: NDArray[np.float32]) -> Result:
        """Take the next buffer (channels, samples), and write the output channels into it."""
        count = self.wiring.channel_count
        if data.dtype != np.float32 or data.shape[:-1] != (count,) or not data.flags.writeable:
            raise ReplayError(
                f"A buffer must be a writable float32 array of shape ({count}, samples), "
                f"but this is {data.dtype} of shape {data.shape}."
            )
        piece = (self.layout.room - 1) * self.wiring.decimation
        parts = []
        for start in range(0, max(data.shape[1], 1), piece):
            stop_s = (self.samples + piece) / self.wiring.sample_rate
            due = self._scheduled[: np.searchsorted(self._scheduled[:, 0], stop_s)]
            if len(due):
                self._scheduled = self._scheduled[fill(self.engine.schedule, due) :]
            run_buffer(self.engine, data[:, start : start + piece], 0, 0.0, 0.0)
            self.journal.inputs.counters[READ] = self.journal.inputs.counters[WRITTEN]
            parts.append(Result.drain(self.journal, self.layout))
        return Result.join(parts)

    def finish(self) -> Result:
        """End the event that is still under way, if there is one."""
        finish_core(self.core, self.journal)
        return Result.drain(self.journal, self.layout)

    def schedule(self, kind: Input, times_s: NDArray[Any], values: NDArray[Any]) -> None:
        """Inputs for `process` to apply at these times; `values` is (times, n) as `Input` says."""
        rows = np.zeros((len(times_s), self.layout.input_width))
        rows[:, 0], rows[:, 1], rows[:, 2 : 2 + values.shape[1]] = times_s, kind, values
        self.schedule_rows(rows)

    def schedule_rows(self, rows: NDArray[np.float64]) -> None:
        """As `schedule`, for rows of `journal.inputs`."""
        rows = np.vstack([self._scheduled, rows])
        self._scheduled = rows[np.argsort(rows[:, 0], kind="stable")]

    def skip_to(self, sample: int) -> None:
        """Before the first buffer: it will begin at this sample, which must begin a step."""
        self.engine.frontend.samples = sample

    def snapshot(self) -> bytes:
        """The whole state. Only the same version, model and config can `restore` it."""
        return b"".join(part.tobytes() for part in self._memory)

    def restore(self, state: bytes) -> None:
        """Go back to a snapshot, or to a checkpoint's row from its second number on."""
        if not len(self._initial) <= len(state) < len(self._initial) + 8:
            raise ReplayError("This state comes from another model or config.")
        offset = 0
        for part in self._memory:
            part[:] = np.frombuffer(state, np.uint8, len(part), offset)
            offset += len(part)

    def reset(self) -> None:
        """Start again from sample 0. A line that is still high falls in the first buffer."""
        high = self.core.lines.high.copy()
        self.restore(self._initial)
        self.core.lines.high[:] = high
        self.engine.checkpoint_sample, self.engine.spike_origin = 0, -math.inf
        self._scheduled = self._scheduled[:0]
        for ring in (self.engine.arrivals, self.engine.schedule, self.journal.positions):
            drain(ring)
        self._seed_trials()

    def _seed_trials(self) -> None:
        """Live, catch trials and delays must not repeat after each Start, unless a seed is set."""
        decoder = self.config.decoder
        if self._live and self.config.rules:
            given = "seed" in decoder.model_fields_set
            reseed(self.core.rules, decoder.seed if given else secrets.randbelow(2**31))


def _compile(engine: Engine) -> None:
    """Compile each entry for its one signature, so that no later call can start the compiler."""
    bundle, buffer = numba.typeof(engine), numba.float32[:, :]
    entries: list[tuple[Any, tuple[Any, ...]]] = [
        (run_buffer, (bundle, buffer, numba.int64, numba.float64, numba.float64)),
        (drop_lines, (bundle,)),
        (announce_ttl, (bundle, numba.int64, numba.boolean)),
        (announce_spike, (bundle, numba.int64, numba.int64, buffer)),
    ]
    for entry, signature in entries:
        if not entry.signatures:
            entry.compile(signature)
            entry.disable_compile()
