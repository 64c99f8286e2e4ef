"""Drift, turnover, remapping and sleep, judged from the animal's raw samples with SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from scipy.spatial.distance import cdist

from oe_replay_plugin._errors import ReplayError
from sim_stream._animal.animal import Animal
from sim_stream._animal.faults import parse_fault
from sim_stream._animal.neurons import PLACE_CELL
from sim_stream._animal.settings import AnimalSettings

RATE, HOUR = 30_000, 3600
STEADY = AnimalSettings(seconds=HOUR + 60, tetrodes=2)
BAND = signal.butter(2, (300, 6000), "band", fs=RATE, output="sos").astype(np.float32)


def troughs(animal, start_s, length_s):
    """(tetrodes, 4, samples) the spike band, upside down."""
    wires = animal.read(start_s * RATE, (start_s + length_s) * RATE)[:-4]
    return signal.sosfiltfilt(BAND, -wires).reshape(-1, 4, wires.shape[1])


def place_cells(animal, start_s, length_s):
    """{cell: (times, marks)} of the spikes that the simulator claims and the samples show."""
    band = troughs(animal, start_s, length_s + 1)
    seconds = [animal.neurons.second(start_s + second) for second in range(length_s)]
    times, cells, _ = map(np.concatenate, zip(*seconds, strict=True))
    found = {}
    for cell in np.unique(cells[animal.neurons.kinds[cells] == PLACE_CELL]):
        own = times[cells == cell]
        marks = band[animal.neurons.tetrodes[cell]][:, np.round((own - start_s) * RATE).astype(int)]
        assert np.median(marks.max(axis=0)) > 60
        found[cell] = own, marks.T
    return found


def field_cm(animal, times):
    """The x about which most of these spikes fall while the animal runs."""
    x = animal.position(times[animal.speed(times) > 5])[:, 0]
    return np.median(x)


def median_marks(cells):
    return np.array([np.median(marks, axis=0) for _, marks in cells.values()])


@pytest.mark.slow
def test_drift_changes_each_wire_of_each_cell_by_its_share_in_an_hour():
    def changes(start_s):
        steady, drifted = (
            median_marks(place_cells(Animal(replace(STEADY, drift=drift)), start_s, 20))
            for drift in (0, 0.3)
        )
        return drifted / steady - 1

    first, half, whole = map(changes, (0, HOUR // 2, HOUR))
    assert np.abs(first).max() < 0.02
    assert np.abs(whole).mean() == pytest.approx(0.3, abs=0.03)
    assert np.abs(whole).min() > 0.2 and np.abs(whole).max() < 0.4
    np.testing.assert_allclose(half, whole / 2, atol=0.05)
    assert np.mean(np.ptp(whole, axis=1) > 0.4) > 0.6, "marks turn"


@pytest.mark.slow
def test_all_day_amplitudes_stay_bounded_and_cells_are_replaced():
    animal = Animal(replace(STEADY, seconds=24 * HOUR, drift=1, turnover=1))
    for hour in (3, 9, 23):
        assert 300 < troughs(animal, hour * HOUR, 10).max() < 1300
    earlier, later = (animal.neurons.second(hour * HOUR).cells for hour in (21, 23))
    assert PLACE_CELL in animal.neurons.kinds[later]
    assert PLACE_CELL not in animal.neurons.kinds[np.intersect1d(earlier, later)]


@pytest.mark.slow
def test_turnover_replaces_its_share_of_the_place_cells_in_an_hour():
    animal = Animal(replace(STEADY, turnover=0.5))
    first, later = (place_cells(animal, start_s, 40) for start_s in (0, HOUR))
    assert len(first) == len(later) == 12
    assert len(first.keys() - later.keys()) == 6
    nearest_uv = cdist(median_marks(later), median_marks(first)).min(axis=1)
    new = np.array([cell not in first for cell in later])
    assert nearest_uv[~new].max() < 35 < nearest_uv[new].min()
    fields_cm = [field_cm(animal, times) for times, _ in later.values()]
    np.testing.assert_allclose(fields_cm, animal.neurons.centres_cm[list(later), 0], atol=12)


@pytest.mark.slow
def test_cells_fade_over_two_minutes():
    animal = Animal(replace(STEADY, tetrodes=1, turnover=1))  # the first change begins at 300 s
    stretches = [place_cells(animal, start_s, 60) for start_s in (239, 300, 360, 420)]
    before, early, late, after = stretches
    (old,), (new,) = before.keys() - after.keys(), after.keys() - before.keys()
    assert len(before[old][0]) > len(early[old][0]) > len(late[old][0]) > 0
    assert len(after[new][0]) > len(late[new][0]) > len(early[new][0]) > 0


@pytest.mark.slow
def test_every_cell_remaps_and_replays_follow():
    animal = Animal(replace(STEADY, remap_s=60))
    before, after = place_cells(animal, 0, 60), place_cells(animal, 60, 60)
    np.testing.assert_allclose(median_marks(after), median_marks(before), rtol=0.1)
    old_cm, new_cm = (
        np.array([field_cm(animal, times) for times, _ in cells.values()])
        for cells in (before, after)
    )
    order_before, order_after = old_cm.argsort().argsort(), new_cm.argsort().argsort()
    assert np.all(order_before != order_after) and np.median(np.abs(new_cm - old_cm)) > 25

    events, errors_cm = animal.events[animal.events.start_s.between(60, 120)], []
    for (times, _), fields_cm in zip(after.values(), np.c_[old_cm, new_cm], strict=True):
        for event in events.itertuples():
            span = (event.start_s, event.end_s)
            inside = times[(times > span[0]) & (times < span[1])]
            replayed_cm = np.interp(inside, span, (event.start_x_cm, event.end_x_cm))
            errors_cm.append(np.abs(replayed_cm[:, None] - fields_cm))
    by_old, by_new = np.median(np.vstack(errors_cm), axis=0)
    assert by_new < 12 and by_old > 25


def test_remapping_is_the_fault_of_that_name():
    steady, remapped, spoilt = (
        Animal(replace(STEADY, seconds=5, **choice)).read(3 * RATE, 5 * RATE)
        for choice in ({}, {"remap_s": 4}, {"faults": (parse_fault("remapped@4"),)})
    )
    np.testing.assert_array_equal(remapped, spoilt)
    np.testing.assert_array_equal(remapped[:, :RATE], steady[:, :RATE])
    assert not np.array_equal(remapped[:, RATE:], steady[:, RATE:])


@pytest.mark.slow
def test_it_sleeps_in_the_box_with_ripples_and_then_runs_again():
    animal = Animal(AnimalSettings(seconds=110, tetrodes=1, sleep_s=(36, 76)))
    samples = animal.read(0, 110 * RATE)
    (x_cm, y_cm), frames_s = 100 * samples[4:6, ::500], np.arange(110 * 60) / 60
    np.testing.assert_array_equal(y_cm > 200, (frames_s >= 36) & (frames_s < 76))
    on_track = x_cm[y_cm < 200]
    assert np.abs(np.diff(on_track)).max() < 3, "it goes on from where it was"
    assert np.ptp(x_cm[frames_s > 76]) > 170 and not animal.speed(np.arange(36, 78, 0.1)).any()

    lfp = signal.resample_poly(samples[0], 1, 20)
    _, times, power = signal.spectrogram(lfp, 1500, "hann", 1500)
    asleep, running = (times > 37) & (times < 75), animal.speed(times) > 30
    assert power[2, asleep].mean() > 2.5 * power[2, ~asleep].mean()
    assert power[8, running & (times > 76)].mean() > 5 * power[8, asleep].mean()
    band = signal.butter(4, (150, 250), "band", fs=1500, output="sos")
    envelope = np.abs(signal.hilbert(signal.sosfiltfilt(band, lfp)))
    events = animal.events[animal.events.start_s.between(36, 76)]
    middles = np.round(750 * (events.start_s + events.end_s)).astype(int)
    assert len(events) > 14 and np.median(envelope[middles]) > 4 * np.median(envelope)
    fired = np.concatenate([times for times, _ in place_cells(animal, 36, 40).values()])
    assert sum(np.sum((fired > e.start_s) & (fired < e.end_s)) for e in events.itertuples()) > 40


@pytest.mark.slow
def test_any_cut_of_a_changing_animal_gives_the_same_samples():
    settings = replace(
        STEADY, seconds=1006, drift=1, turnover=1, remap_s=1001, sleep_s=(1002, 1004)
    )
    whole = Animal(settings).read(1000 * RATE, 1005 * RATE)
    longer = Animal(replace(settings, seconds=7200))
    for start, stop in np.sort(np.random.default_rng(0).integers(5 * RATE, size=(12, 2))):
        piece = longer.read(1000 * RATE + start, 1000 * RATE + stop)
        np.testing.assert_array_equal(piece, whole[:, start:stop])


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ({"drift": 30}, "drift = 30.*from 0 to 1"),
        ({"drift": np.nan}, "drift = nan"),
        ({"turnover": -0.1}, "turnover = -0.1"),
        ({"remap_s": 180}, "remap at 180 s.*more seconds"),
        ({"remap_s": 2.5}, "whole second"),
        ({"sleep_s": (-1, 5)}, "sleep at -1 s"),
        ({"sleep_s": (9, 9)}, "after the start"),
        ({"sleep_s": (9, np.inf)}, "up to 86400"),
        ({"sleep_s": 9}, "a start and a stop"),
        ({"sleep_s": (1, 9), "asleep": True}, "Leave out sleep_s"),
    ],
)
def test_refusals_name_the_cause_and_the_mend(bad, words):
    with pytest.raises(ReplayError, match=words):
        AnimalSettings(**bad)
