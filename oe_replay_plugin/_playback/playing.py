"""A recording through a `Pipeline`, with the position and TTLs that came with it."""

import logging
import math
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._control.arming import ArmLine
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._frontend.wiring import Wiring
from oe_replay_plugin._log.journal import Input
from oe_replay_plugin._native.bundle import constant, rebind
from oe_replay_plugin._pipeline import Pipeline, Result
from oe_replay_plugin._progress import progress_bar
from oe_replay_plugin._recordings.bands import band_rows, refuse_lfp_from_ap
from oe_replay_plugin._recordings.base import Recording
from oe_replay_plugin._recordings.joined import SAME_RATE
from oe_replay_plugin._recordings.positions import load_position
from oe_replay_plugin._recordings.processors import incoming

from .logged_run import PlaybackNote, logged_run

_STEPS_AT_ONCE = 500
_logger = logging.getLogger("oe_replay_plugin.recordings.playback")


def sample_range(
    recording: Recording, start_s: float | None, stop_s: float | None
) -> tuple[int, int]:
    """The first sample and the one after the last, between two times."""
    start, stop = (
        round(float(np.clip(time_s * recording.sample_rate, 0, recording.sample_count)))
        for time_s in (start_s or 0.0, np.inf if stop_s is None else stop_s)
    )
    if start >= stop:
        raise ReplayError(
            f"No samples lie between --start and --stop: {recording.path} runs from 0 to "
            f"{recording.duration_s:.3f} s."
        )
    return start, stop


def rows_in_use(wiring: Wiring) -> set[int]:
    """Those that a pipeline reads."""
    single = wiring.reference, wiring.lfp_reference, wiring.emg, wiring.noise
    rows = (*wiring.spike_rows, *wiring.lfp, *wiring.position, *single, wiring.fingerprint_row)
    return {row for row in rows if row >= 0}


def spare_slow_lfp(pipeline: Pipeline, slow_rows: Collection[int]) -> None:
    """Seek no broadband noise in LFP channels that were brought up from a slower stream.

    They cannot show any, and with no noise floor up there a large ripple would pass for it.
    """
    if lanes := [lane for lane, row in enumerate(pipeline.wiring.lfp) if row in slow_rows]:
        noise = pipeline.engine.frontend.wire_noise
        table = noise.lfp_table.copy()
        table[..., lanes] = 0
        rebind(noise, "lfp_table", constant(table, np.float32))


def _slow_rows(recording: Recording) -> list[int]:
    rates = [stream.sample_rate for stream in recording.streams for _ in stream.channel_names]
    slow = np.flatnonzero(np.less(rates, recording.sample_rate * (1 - SAME_RATE)))
    return [*slow, *band_rows(recording, "lfp")]


def play(
    pipeline: Pipeline,
    recording: Recording,
    start_s: float | None = None,
    stop_s: float | None = None,
    log: Path | None = None,
    progress: str = "",
) -> Iterator[Result]:
    """Feed a fresh pipeline and yield its results, on the recording's clock.

    Args:
        log: the live log that holds the inputs which the recording lacks, or a folder to search.
            If the config needs such inputs, the default is its `live.log_dir`. With the log's
            model and config, the pipeline goes on from the node's own state, and so results may
            begin only at the checkpoint.
        progress: the label of a progress bar, or empty for none.
    """
    start, stop = sample_range(recording, start_s, stop_s)
    if not pipeline.config.recording.ap_is_wideband:
        mend = "Open both bands of the probe, and take channels.lfp from the LFP band."
        ap_rows = band_rows(recording, "ap")
        refuse_lfp_from_ap(pipeline.wiring.lfp, ap_rows, recording.channel_names, mend)
    spare_slow_lfp(pipeline, _slow_rows(recording))
    run = logged_run(pipeline, recording, log)
    first = run.resume(start, stop) if run else None
    if first is None:
        first = start - start % pipeline.wiring.decimation
        pipeline.skip_to(first)
        _schedule_inputs(pipeline, recording, first, run.lines if run else [])
        if run:
            run.start_afresh(first)
    size = _STEPS_AT_ONCE * pipeline.wiring.decimation
    ahead = size + pipeline.layout.room * pipeline.wiring.decimation  # as far as `process` looks
    needed = recording.needing(rows_in_use(pipeline.wiring))
    chunks = needed.chunks(first, stop, size)
    if run and run.repeats and pipeline._rig:
        pipeline._follows_log = True
        chunks = _even_chunks(needed, run.parts(first, stop), size)
    with progress_bar(progress, stop - first, bool(progress)) as bar:
        for data in chunks:
            if run:
                run.schedule_until((pipeline.samples + ahead) / recording.sample_rate)
            result = pipeline.process(data)
            yield run.on_recording_clock(result, start) if run and run.repeats else result
            bar.update(data.shape[1])
    yield run.finish(start) if run and run.repeats else pipeline.finish()


def _even_chunks(
    recording: Recording, parts: Iterator[tuple[int, int]], size: int
) -> Iterator[NDArray[np.float32]]:
    """With no short one at a part's end, which the pipeline would take for one of the GUI's."""
    for first, stop in parts:
        if count := math.ceil((stop - first) / size):
            yield from recording.chunks(first, stop, math.ceil((stop - first) / count))


def _schedule_inputs(
    pipeline: Pipeline, recording: Recording, first: int, logged_lines: list[int]
) -> None:
    config, start_s = pipeline.config, first / recording.sample_rate
    if config.position_file.path is not None:
        times, position = load_position(config.position_file, recording)
        pipeline.engine.adc_channels = 0
        pipeline.schedule(Input.POSITION, times[times >= start_s], position[times >= start_s])
    wanted = (config.safety.arm_line, config.safety.stimulus_input_line)
    if lines := [line for line in wanted if line and line not in logged_lines]:
        edges = incoming(recording.ttl_edges())
        edges = edges[np.isin(edges.lines, lines)]
        arm, warn = ArmLine(config.safety), partial(_warn, recording)
        states = [
            arm.take(source, rising, warn) if line == arm.line else rising
            for line, rising, source in np.c_[edges.lines, edges.rising, edges.sources].tolist()
        ]
        values = np.column_stack([edges.lines, np.array(states, float)])
        used = ~np.isnan(values[:, 1])
        pipeline.schedule(Input.TTL, edges.samples[used] / recording.sample_rate, values[used])


def _warn(recording: Recording, text: str) -> None:
    _logger.warning("Warning: %s", text)
    recording.notes += (PlaybackNote(text),)
