"""Position by OSC."""

import math
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pythonosc.osc_bundle_builder import IMMEDIATELY, OscBundleBuilder

from oe_replay_plugin._config.rig import PositionConfig
from oe_replay_plugin._live.companion.osc import OscReceiver
from oe_replay_plugin._native.ring import Ring, drain
from tests.helpers.live_rig import Rig, live_config, osc_message, osc_table

GOOD = b"/red\0\0\0\0,ffff\0\0\0" + struct.pack(">4f", 0.25, 0.5, 640, 480)
BUNDLE_HEAD = b"#bundle\0" + bytes(8)


def take(*packets):
    ring = Ring(counters=np.zeros(3, np.int64), rows=np.zeros((5, 4)))
    receiver = OscReceiver(PositionConfig(**osc_table()).model_dump() | {"osc_port": 0}, ring)
    receiver.socket.close()
    for packet in packets:
        receiver.take(packet)
    return receiver, drain(ring)[:, 2:].tolist()


def bundle(*contents):
    builder = OscBundleBuilder(IMMEDIATELY)
    for content in contents:
        builder.add_content(content)
    return builder.build()


def test_messages_and_nested_bundles_give_centimetres_in_order():
    frames = [osc_message(x, 1.0, 0.0, 0.0) for x in (0.0, 0.5, 1.0)]
    receiver, places = take(GOOD, bundle(frames[0], bundle(*frames[1:])).dgram, GOOD)
    assert places == [[64, 64], [0, 128], [128, 128], [256, 128]]
    assert (receiver.counts["frames"], receiver.overflow) == (5, 1)


@pytest.mark.parametrize(
    ("packet", "reason"),
    [
        (osc_message(math.nan, math.nan, 1.0, 1.0).dgram, "lost"),
        (osc_message(0.5, math.inf, 1.0, 1.0).dgram, "lost"),
        (osc_message(0.5, 0.5, 1.0, 1.0, address="/green").dgram, "other_address"),
        (osc_message(0.5, 0.5).dgram, "malformed"),
        (osc_message("a", "b", 1, 2).dgram, "malformed"),
        (b"", "malformed"),
        (b"/\xff\xfe\0,f\0\0", "malformed"),
        (GOOD[:-3], "malformed"),
        (GOOD[:-16], "malformed"),
        (BUNDLE_HEAD + struct.pack(">i", -4), "malformed"),
        (BUNDLE_HEAD + struct.pack(">i", 64) + GOOD, "malformed"),
    ],
)
def test_what_is_no_position_is_counted_and_ignored(packet, reason):
    receiver, places = take(packet, GOOD)
    assert places == [[64, 64]]
    assert {name: n for name, n in receiver.counts.items() if n} == {reason: 1, "frames": 1}


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text("ifsbtdhrmTFN[]", max_size=6), st.binary(max_size=40), st.booleans())
def test_no_packet_stops_the_next_one(tags, tail, bundled):
    packet = b"/red\0\0\0\0" + f",{tags}".encode().ljust((len(tags) + 5) // 4 * 4, b"\0") + tail
    packet += bytes(-len(packet) % 4)
    if bundled:
        packet = BUNDLE_HEAD + struct.pack(">i", len(packet)) + packet + tail[:5]
    _, places = take(packet, GOOD)
    assert places[-1] == [64, 64] and np.isfinite(places).all()


@pytest.mark.slow
def test_stale_position_closes_the_speed_and_zone_gates(fitted, tmp_path):
    config = live_config(
        tmp_path,
        fitted.config,
        position=osc_table(),
        regions=[{"name": "all", "linear_cm": [-100, 400]}],
        rules=[
            {"name": "free", "line": 1},
            {"name": "slow", "line": 3, "max_speed_cm_s": 10},
            {"name": "zoned", "line": 4, "zone": "all"},
        ],
    )
    recording, names = fitted.recording, fitted.recording.channel_names
    adc = [names.index("ADC1"), names.index("ADC2")]
    with Rig(config, fitted.model, names) as rig:
        for data in recording.chunks(80 * 30_000, 116 * 30_000, 3000):
            if 12 <= rig.pipeline.samples / 30_000 < 24:  # the tracker has lost the animal
                rig.send(osc_message(math.nan, math.nan, 1.0, 1.0).dgram)
            else:
                rig.track(*100 * data[adc, 0])
            rig.buffer(data)
    (log,) = rig.logs()
    assert log.osc_ignored["lost"] == 120

    def outcomes(start_s, stop_s):
        part = log.decisions[log.decisions.time_s.between(start_s, stop_s)]
        return part.groupby("rule").outcome.agg(set).to_dict()

    stale = outcomes(12.3, 24)
    assert stale["slow"] == stale["zoned"] == {"no_position"} and "sent" in stale["free"]
    for fresh in (outcomes(0.2, 12), outcomes(24.2, 36)):
        assert all("sent" in found and "no_position" not in found for found in fresh.values())
    assert set(log.edges.line[log.edges.time_s.between(12.4, 23.9)]) == {1, 2}
