"""How long this computer takes over a buffer."""

from time import perf_counter

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._pipeline import Pipeline, Result
from oe_replay_plugin._pipeline.engine import run_buffer
from oe_replay_plugin._playback.playing import rows_in_use
from oe_replay_plugin._recordings import ArrayRecording, Recording

_TRIAL_S, _LEAST_BUFFERS, _SPIKES_HZ = 5.0, 20, 50.0


def time_buffers(
    pipeline: Pipeline, recording: Recording | None, buffer_ms: float
) -> NDArray[np.float64]:
    """(buffers,) milliseconds that the native call takes."""
    source = (
        recording.needing(rows_in_use(pipeline.wiring)) if recording else _made_up_data(pipeline)
    )
    size = min(max(1, round(buffer_ms * source.sample_rate / 1000)), source.sample_count)
    count = max(_LEAST_BUFFERS, min(10_000, round(1000 * _TRIAL_S / buffer_ms)))
    took_s = np.zeros(count + 1)
    for index in range(count + 1):
        start = index % (source.sample_count // size) * size
        data = source.read(start, start + size)
        began = perf_counter()
        run_buffer(pipeline.engine, data, 0, began, 0.0)
        took_s[index] = perf_counter() - began
        Result.drain(pipeline.journal, pipeline.layout)
    return 1000 * took_s[1:]  # the node makes its first call while it loads


def _made_up_data(pipeline: Pipeline) -> Recording:
    """One second of noise, with spikes on every electrode and the animal on the track."""
    wiring, config, generator = pipeline.wiring, pipeline.config, np.random.default_rng(0)
    rate = round(wiring.sample_rate)
    data = 10 * generator.standard_normal((wiring.channel_count, rate), np.float32)
    stream = pipeline.model.stream if pipeline.model else None
    sign = 1 if config.spikes.polarity == "positive" else -1
    shape = sign * np.hanning(max(3, round(0.0004 * rate)))
    for rows in filter(None, wiring.electrodes):
        threshold_uv = stream.thresholds_uv[rows[0]] if stream else config.spikes.threshold_uv
        for start in generator.integers(0, rate - len(shape), round(_SPIKES_HZ)):
            sizes = threshold_uv * generator.uniform(2, 4, (len(rows), 1))
            data[list(rows), start : start + len(shape)] += sizes * shape
    if pipeline.model and pipeline.model.track:
        for row, place_cm in zip(wiring.position, pipeline.model.track.centres_cm[0], strict=False):
            data[row] = config.position.zero_volts + (place_cm + data[row] / 1000) / (
                config.position.cm_per_volt
            )
    return ArrayRecording(data, wiring.sample_rate)
