"""The ZMQ Interface's messages, written out as its source makes them, and their assembly."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oe_replay_plugin._live.client.buffers import Assembler, Lag
from oe_replay_plugin._live.client.wire import MalformedError, Samples, Ttl, parse
from tests.helpers.zmq_messages import DATA, SPIKE, TTL


def test_the_plugins_messages_are_read():
    number, samples = parse(DATA)
    assert (number, *samples[:5]) == (7, 0, "µ 1", 5_000_000_000, 30000.0, 1700000000.123)
    assert samples.values.tolist() == [1.5, -2, 3]
    assert parse(TTL) == (8, Ttl(5, True))
    _, spike = parse(SPIKE)
    assert spike[:2] == ("Stereotrode 1", 44)
    assert spike.waveform.tolist() == [[0, -120, 5], [0, -80, 7]]


def test_a_plugin_that_sends_no_names_is_read():
    assert parse([DATA[0], DATA[1].replace(b"channel_name", b"other"), DATA[2]])[1].name == ""


@pytest.mark.parametrize(
    "frames",
    [
        [b"DATA\0"],
        DATA[:2],
        [b"DATA", *DATA[1:]],
        [DATA[0], b"[" * 100_000, DATA[2]],
        [DATA[0], b"[]", DATA[2]],
        [*DATA[:2], DATA[2][:8]],
        [*DATA[:2], DATA[2][:7]],
        [DATA[0], DATA[1].replace(b"30000.0", b"NaN"), DATA[2]],
        [DATA[0], DATA[1].replace(b"5000000000", b"1e300"), DATA[2]],
        [*TTL[:2], b"\4"],
        [*SPIKE[:2], SPIKE[2][4:]],
    ],
)
def test_a_damaged_message_is_malformed(frames):
    with pytest.raises(MalformedError):
        parse(frames)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.sampled_from(["num_samples", "sample_num", "sample_rate", "channel_num"]),
    st.none() | st.floats() | st.integers() | st.text(max_size=3) | st.lists(st.none(), max_size=1),
)
def test_any_value_is_either_usable_or_malformed(key, value):
    header = json.loads(DATA[1])
    header["content"][key] = value
    try:
        _, samples = parse([DATA[0], json.dumps(header).encode(), DATA[2]])
    except MalformedError:
        return
    assert len(samples.values) == 3 and 0 < samples.sample_rate < np.inf and samples.channel >= 0


def messages(data, firsts, size=4, channels=(0, 1, 2), number=1, ttl_before=()):
    """Numbered contents for buffers that begin at these samples."""
    contents = []
    for first in firsts:
        contents += [Ttl(3, True)] * (first in ttl_before)
        for channel in channels:
            values = data[channel, first : first + size]
            contents.append(Samples(channel, f"CH{channel + 1}", first, 1000.0, 0.0, values))
    return [((number + i + 2**31) % 2**32 - 2**31, content) for i, content in enumerate(contents)]


def assemble(numbered):
    assembler = Assembler()
    return [buffer for message in numbered for buffer in assembler.add(*message)]


SIGNAL = np.arange(4 * 200, dtype=np.float32).reshape(4, 200)


def test_only_the_first_buffer_waits_for_a_later_message():
    assembler = Assembler()
    counts = [len(list(assembler.add(*message))) for message in messages(SIGNAL, [0, 4, 8])]
    assert counts == [0, 0, 0, 1, 0, 1, 0, 0, 1]


def test_joining_within_a_buffer_of_selected_channels():
    buffers = assemble(messages(SIGNAL, [0, 4, 8], channels=(1, 3), number=50)[1:])
    assert [(b.first_sample, b.restarted) for b in buffers] == [(4, True), (8, False)]
    assert buffers[0].layout.names == ("CH2", "CH4")
    assert np.array_equal(buffers[1].data, SIGNAL[[1, 3], 8:12])


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.sets(st.integers(4, 56)))
def test_what_is_lost_is_nan_and_the_rest_keeps_its_time(lost):
    sent = messages(SIGNAL, range(0, 80, 4))
    expected = SIGNAL[:3, :80].copy()
    for index in lost:
        expected[index % 3, index // 3 * 4 :][:4] = np.nan
    buffers = assemble(message for index, message in enumerate(sent) if index not in lost)
    pieces = [part for b in buffers for part in (np.full((3, b.gap), np.nan), b.data)]
    np.testing.assert_array_equal(np.hstack(pieces), expected)
    assert not any(b.inputs_lost or b.restarted for b in buffers[1:])


@pytest.mark.parametrize("lost", [{9}, {8, 9}, {9, 10}, {6, 7, 8, 9}, {7, 8, 9, 10, 11, 12}])
def test_a_lost_ttl_is_noticed(lost):
    sent = messages(SIGNAL, range(0, 24, 4), ttl_before=[12])
    assert sent[9][1] == Ttl(3, True)
    assert [b.inputs for b in assemble(sent)] == [[], [], [], [Ttl(3, True)], [], []]
    buffers = assemble(message for index, message in enumerate(sent) if index not in lost)
    assert sum(b.inputs_lost for b in buffers) == 1


def test_restart_loop_and_wrapping_message_numbers_are_told_apart():
    def marks(numbered):
        return [(b.restarted, b.gap) for b in assemble(numbered)][2:]

    restart = messages(SIGNAL, [0, 4]) + messages(SIGNAL, [8, 12])
    assert marks(restart) == [(True, 0), (False, 0)]
    assert marks(messages(SIGNAL, [40, 44, 1, 5])) == [(False, 0)] * 2
    assert marks(messages(SIGNAL, [0, 4, 8, 12], number=2**31 - 7)) == [(False, 0)] * 2
    unknown = messages(SIGNAL, [40, 44]) + messages(SIGNAL, [1, 5], number=100)
    assert marks(unknown) == [(True, 0), (False, 0)]


@pytest.mark.parametrize("channels", [(0, 1), (0, 1, 2, 3), (1, 3)])
def test_a_change_of_channels_is_learnt(channels):
    later = messages(SIGNAL, range(8, 24, 4), channels=channels, number=7)
    buffers = assemble(messages(SIGNAL, [0, 4]) + later)
    assert {b.layout.channels for b in buffers} == {(0, 1, 2), channels}
    assert np.array_equal(buffers[-1].data, SIGNAL[list(channels), 20:24])


@pytest.mark.parametrize("offset_s", [-86_400, 0, 3600])
def test_lag_ignores_the_other_clocks_offset_drift_and_steps(offset_s):
    lag = Lag()
    for tick in range(20_000):
        now_s = 0.02 * tick
        sent_s = offset_s + now_s * (1 - 5e-4) - 30 * (tick > 5000) + 90 * (tick > 9000)
        assert lag.measure(sent_s, now_s, waited=True) < 0.001
    assert lag.measure(sent_s + 0.02, now_s + 0.32, waited=False) == pytest.approx(0.3, abs=0.001)


def test_a_backlog_that_grows_slowly_is_not_taken_for_drift():
    lag = Lag()
    lags_s = [lag.measure(tick, tick * 1.0005, waited=False) for tick in range(1001)]
    assert lags_s[-1] == pytest.approx(0.5)
