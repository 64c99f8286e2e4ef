"""A recording through a `Pipeline`, with the position and TTLs that came with it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..errors import ReplayError
from ..journal import Input
from ..pipeline import Pipeline, Result
from ..progress import progress_bar
from .base import Recording
from .positions import load_position

_STEPS_AT_ONCE = 500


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
        log: the live log that holds the inputs which the recording lacks.
        progress: the label of a progress bar, or empty for none.
    """
    start, stop = sample_range(recording, start_s, stop_s)
    start -= start % pipeline.wiring.decimation
    pipeline.skip_to(start)
    _schedule_inputs(pipeline, recording, start / recording.sample_rate)
    size = _STEPS_AT_ONCE * pipeline.wiring.decimation
    with progress_bar(progress, stop - start, bool(progress)) as bar:
        for first in range(start, stop, size):
            data = recording.read(first, min(first + size, stop))
            yield pipeline.process(data)
            bar.update(data.shape[1])
    yield pipeline.finish()


def _schedule_inputs(pipeline: Pipeline, recording: Recording, start_s: float) -> None:
    config = pipeline.config
    if config.position_file.path is not None:
        times, position = load_position(config.position_file, recording)
        pipeline.engine.adc_channels = 0
        pipeline.schedule(Input.POSITION, times[times >= start_s], position[times >= start_s])
    if lines := [n for n in (config.safety.arm_line, config.safety.stimulus_input_line) if n]:
        edges = recording.ttl_edges()
        used = np.isin(edges.lines, lines)
        values = np.column_stack([edges.lines, edges.rising])[used]
        pipeline.schedule(Input.TTL, edges.samples[used] / recording.sample_rate, values)
