"""The simulated probes: their layer, their drift, their two bands and their files."""

import numpy as np
import pytest
from scipy import signal

from oe_replay_plugin import ReplayError, open_recording, simulate
from sim_stream import Animal, AnimalSettings
from sim_stream._animal.probe.designs import DESIGNS
from tests.helpers.probes import RATE, cropped


def band(data, band_hz):
    return signal.sosfiltfilt(signal.butter(2, band_hz, "bandpass", fs=RATE, output="sos"), data)


@pytest.mark.parametrize("moved_um", [0, 200])
def test_the_ripple_the_sharp_wave_and_the_spikes_move_with_the_tissue(moved_um):
    animal = Animal(AnimalSettings(1900, probe="linear64", drift_um=2 * moved_um))
    late = animal.events[animal.events.start_s.between(1770, 1830)]
    event, design = late.loc[late.ripple_uv.idxmax()], DESIGNS["linear64"]
    start, stop = round(event.start_s * RATE), round(event.end_s * RATE)
    data = animal.read(start - 9000, stop + 9000)[:64]
    data[design.noisy] = 0
    inside, height_um = slice(9000, -9000), design.height_um - moved_um
    assert abs(height_um[band(data, (150, 250))[:, inside].std(1).argmax()]) <= 40
    assert -320 <= height_um[band(data, (2, 40))[:, inside].mean(1).argmin()] <= -120
    troughs_uv = (band(data - np.median(data, 0), (600, 6000))[:, inside] + 50).clip(max=0)
    assert abs(np.average(height_um, weights=troughs_uv.sum(1))) <= 50


def test_the_ap_band_has_lost_the_slow_waves():
    with cropped("neuropixels1") as name:
        data = Animal(AnimalSettings(1, probe=name)).read(0, RATE)
    ap, lfp = band(data[[30, 98]], (4, 12)).std(1)
    assert ap / lfp == pytest.approx(8 / 300, rel=0.5)


@pytest.mark.slow
def test_a_neuropixels_1_is_written_as_two_streams_that_join(tmp_path):
    simulate(tmp_path, probe="neuropixels1", seconds=0.3)
    recording, animal = open_recording(tmp_path), Animal(AnimalSettings(0.3, probe="neuropixels1"))
    assert [stream.sample_rate for stream in recording.streams] == [30_000, 2500]
    assert recording.channel_names == animal.channel_names
    read, made = recording.read(100, 8000), animal.read(100, 8000)
    np.testing.assert_allclose(read[:388], made[:388], atol=1e-3)
    assert np.corrcoef(read[500, 12:], made[500, :-12])[0, 1] > 0.98  # joining delays it


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"probe": "neuropixel2"}, "no probe 'neuropixel2'"),
        ({"probe": "linear64", "tetrodes": 8}, "Leave out --tetrodes"),
        ({"probe": "linear64", "paper": True}, "Leave out --paper"),
        ({"probe": "linear64", "drift_um": np.nan}, "drift_um = nan"),
        ({"drift_um": 30}, "Add --probe"),
    ],
)
def test_what_cannot_be_simulated_is_refused(settings, words, tmp_path):
    with pytest.raises(ReplayError, match=words):
        simulate(tmp_path, **settings)
