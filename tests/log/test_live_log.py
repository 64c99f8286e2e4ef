"""The log's bytes, its reader, and its alignment with a recording."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import array_shapes, arrays

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._live.companion.shared import RINGS
from oe_replay_plugin._log import format as form
from oe_replay_plugin._log.reader import is_log, read_log
from oe_replay_plugin._log.writer import LogWriter
from oe_replay_plugin._native.ring import drain
from oe_replay_plugin._pipeline import Pipeline
from oe_replay_plugin._pipeline.engine import run_buffer
from oe_replay_plugin._pipeline.header import describe
from oe_replay_plugin._playback.alignment import align, find_log
from tests.helpers.live_rig import RATE, live_config, noise, recorded


def write_log(path, data, record_at=(), size=600, rate=RATE, **tables):
    """The log of a node that saw `data`, written with no companion."""
    config = live_config(path.parent, **tables)
    pipeline = Pipeline(None, config, rate, len(data), share=lambda layout: None)
    writer = LogWriter(path, describe(pipeline))
    for count, start in enumerate(range(0, data.shape[1], size), 1):
        recordings = sum(start >= sample for sample in record_at)
        buffer = data[:, start : start + size].copy()
        run_buffer(pipeline.engine, buffer, recordings, 5000 + start / rate, count * 1e-6)
        if count % 25 == 0 or start + size >= data.shape[1]:
            writer.add({name: drain(getattr(pipeline.journal, name)) for name in RINGS})
            writer.flush({}, last=start + size >= data.shape[1])
    return read_log(path)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(arrays(np.float64, array_shapes(min_dims=2, max_dims=2)))
def test_a_table_comes_back_bit_for_bit(rows):
    data = form.frame(form.RECORDS, rows)
    ((kind, start, stop),) = form.frames(data)
    table = form.table(data[start:stop])
    assert (kind, table.shape, table.tobytes()) == (form.RECORDS, rows.shape, rows.tobytes())


def test_tables_hold_what_the_node_saw(tmp_path):
    data = noise(3)
    data[1], data[2] = 0.2 + 0.1 * np.arange(3 * RATE) / RATE, 0.5
    data[0, 45_000:48_000] = np.nan
    log = write_log(tmp_path / "a.oelog", data, position={"source": "adc", "channels": [2, 3]})
    assert is_log(log.path) and log.complete and log.duration_s == pytest.approx(3, abs=0.001)
    assert np.allclose(log.buffers.time_s, np.arange(150) * 0.02, atol=1e-9)
    assert np.allclose(log.buffers.clock_s - 5000, log.buffers.time_s, atol=1e-6)
    assert np.allclose(log.buffers.previous_took_s * 1e6, np.arange(1, 151))
    assert len(log.position) == len(log.probability) == 150
    assert np.allclose(log.position.x_cm, 20 + 10 * log.position.time_s, atol=0.01)
    assert np.allclose(log.position[["y_cm", "speed_cm_s"]][20:], (50, 10), atol=0.02)
    bad = log.status[log.status["flags"].str.contains("bad_data")]
    assert bad.time_s.min() == pytest.approx(1.5, abs=0.001)
    assert log.events.empty and log.decisions.empty and "outcome" in log.decisions


def test_a_torn_or_damaged_log_gives_every_whole_frame(tmp_path):
    whole = write_log(tmp_path / "a.oelog", noise(3))
    data, starts = whole.path.read_bytes(), whole.buffer_starts
    places = [(start, stop) for kind, start, stop in form.frames(data) if kind == form.BUFFERS]
    path = tmp_path / "torn.oelog"
    for cut in np.random.default_rng(0).integers(places[0][0], len(data), 30):
        path.write_bytes(data[:cut])
        log = read_log(path)
        kept = 25 * sum(stop <= cut for _, stop in places)
        assert not log.complete and np.array_equal(log.buffer_starts, starts[:kept])
    path.write_bytes(data[: places[1][0] + 20] + data[places[1][1] :])
    assert np.array_equal(read_log(path).buffer_starts, np.delete(starts, np.s_[25:50]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a live log"),
        (json.dumps({"a": 1}).encode(), "not a live log"),
        (form.SIGNATURE + b"\0" * 50, "damaged"),
        (form.SIGNATURE + form.frame(form.HEADER, {"log_version": 2}), "newer"),
    ],
)
def test_other_files_are_refused(tmp_path, content, message):
    (tmp_path / "a.oelog").write_bytes(content)
    with pytest.raises(ReplayError, match=message):
        read_log(tmp_path / "a.oelog")
    assert not is_log(tmp_path)


def test_several_recordings_are_found_in_one_log(tmp_path):
    data = noise(12)
    log = write_log(tmp_path / "a.oelog", data, [0, 63_000, 222_000])
    for start, stop in ((0, 40_000), (63_000, 75_000), (222_000, 360_000), (100_003, 170_000)):
        assert align(log, recorded(data[:, start:stop])) == start
    earlier = np.hstack([noise(7, seed=1), data])
    assert align(log.path, recorded(earlier)) == -7 * RATE
    with_gap = data[:, 63_000:].copy()
    with_gap[:, 20_000:100_000] = np.nan
    assert align(log, recorded(with_gap)) == 63_000


@pytest.mark.parametrize("rate", [1500, 2500])
def test_a_slow_stream_is_aligned_too(tmp_path, rate):
    data = noise(40, rate=rate)
    log = write_log(tmp_path / "a.oelog", data, [7020], size=30, rate=rate)
    assert align(log, recorded(data[:, 7020:], rate)) == 7020


def test_what_does_not_belong_is_refused(tmp_path):
    data = noise(10)
    log = write_log(tmp_path / "a.oelog", data)
    with pytest.raises(ReplayError, match="do not belong together"):
        align(log, recorded(noise(3, seed=1)))
    with pytest.raises(ReplayError, match="20000 Hz"):
        align(log, recorded(data, 20_000))
    with pytest.raises(ReplayError, match="agree at first, but not at 6 s"):
        align(log, recorded(np.delete(data, 170_000, axis=1)))
    flat = write_log(tmp_path / "flat.oelog", 0 * data[:, : 3 * RATE])
    with pytest.raises(ReplayError, match="do not belong together"):
        align(flat, recorded(0 * data))


def test_the_right_pass_of_a_looping_file_is_found(tmp_path):
    file = noise(3.01)
    data = np.tile(file, 5)
    log = write_log(tmp_path / "a.oelog", data, [30_000, 240_000])
    for start in (30_000, 240_000):
        assert align(log, recorded(data[:, start : start + 120_000])) == start
    assert align(write_log(tmp_path / "b.oelog", data), recorded(file)) == 0
    twice = write_log(tmp_path / "c.oelog", data, [30_000, 210_600])
    with pytest.raises(ReplayError, match="looped"):
        align(twice, recorded(data[:, 30_000:90_000]))


def test_a_folder_is_searched(tmp_path):
    data = noise(4)
    recording = recorded(data[:, 30_000:])
    (tmp_path / "junk.oelog").write_text("not a log")
    write_log(tmp_path / "other.oelog", noise(4, seed=1), [30_000])
    with pytest.raises(ReplayError, match="No live log in"):
        find_log(tmp_path, recording)
    write_log(tmp_path / "unrecorded.oelog", data)
    write_log(tmp_path / "right.oelog", data, [30_000])
    log, offset = find_log(tmp_path, recording)
    assert (log.path.name, offset) == ("right.oelog", 30_000)
    write_log(tmp_path / "twin.oelog", data, [30_000])
    with pytest.raises(ReplayError, match=r"right\.oelog, twin\.oelog"):
        find_log(tmp_path, recording)
