"""What is remembered, what is forgotten, and what is never learnt."""

import numpy as np

from oe_replay_plugin import Status
from oe_replay_plugin._fitting.blocks import joined
from oe_replay_plugin._learning.memory import RUNNING_S, STILL_S, Memory, cut_short

RATE_HZ = 100.0
NO_RECORDS = np.zeros((0, 12))


def feed(memory, first_s, x_cm, status=0):
    """A step for each of `x_cm`, with a spike whose mark is its time."""
    time_s = first_s + np.arange(len(x_cm)) / RATE_HZ
    steps = {"time": time_s, "lfp": time_s[:, None].astype(np.float32), "animal_x_cm": x_cm}
    steps |= {"animal_y_cm": 0 * x_cm, "status": np.zeros(len(x_cm), int) + status}
    for rows in np.array_split(np.arange(len(x_cm)), len(x_cm) // 100):
        spikes = np.column_stack([time_s[rows], 0 * rows, time_s[rows]])
        memory.add({name: values[rows] for name, values in steps.items()}, spikes, NO_RECORDS)


def laps(seconds, low_cm):
    return low_cm + abs(20 * np.arange(seconds * RATE_HZ) / RATE_HZ % 200 - 100)


def test_it_is_bounded_and_neither_sleep_nor_another_arm_erases_an_arm():
    memory = Memory(RATE_HZ, [7])
    feed(memory, 0, laps(100, 0))
    feed(memory, 100, laps(900, 200))
    running = [block for block in memory.blocks if block.is_running]
    feed(memory, 1000, np.full(200_000, 500.0))
    assert [id(block) for block in memory.blocks if block.is_running] == list(map(id, running))
    assert sum(block.seconds for block in memory.blocks) <= RUNNING_S + STILL_S
    assert sum(block.running_s for block in running if block.start_s < 100) >= 15
    assert memory.blocks[-1].stop_s == 3000 and round(memory.seen_s) == 3000


def test_blanked_and_bad_data_are_left_out_with_what_came_just_before():
    status = np.zeros(1000, int)
    status[[*range(100, 120), *range(300, 320), *range(400, 420)]] = Status.BLANKED
    status[600:610] = Status.FLOOD
    memory = Memory(RATE_HZ, [7])
    feed(memory, 0, laps(10, 0), status)
    features = joined(memory.blocks).features
    spoilt = np.flatnonzero(status | np.roll(status, -1))
    assert np.isnan(features.lfp[spoilt]).all() and np.isfinite(features.lfp).sum() > 900
    assert not np.isin(np.rint(features.spike_marks * RATE_HZ), spoilt).any()
    assert set(features.spike_electrodes) == {7} and cut_short(memory.blocks)


def test_a_clock_that_starts_again_or_jumps_keeps_lfp_and_spikes_together():
    memory = Memory(RATE_HZ, [0])
    for first_s in (0, 0, 50):
        feed(memory, first_s, laps(8, 0))
    data = joined(memory.blocks)
    features = data.features
    steps = np.ceil(features.spike_times * RATE_HZ).astype(int)
    known = np.isfinite(features.lfp[steps, 0])
    assert (
        np.allclose(features.lfp[steps[known]], features.spike_marks[known]) and known.mean() > 0.99
    )
    assert len(data.missing_s) == 2 and round(data.seconds) == 21
