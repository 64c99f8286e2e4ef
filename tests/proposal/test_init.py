"""`oe-replay init`, against what the simulator knows and on real recordings."""

from pathlib import Path

import numpy as np
import pytest
from scipy import signal

from oe_replay_plugin._cli import main
from oe_replay_plugin._config import Config, load_config, parse_config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._fitting import fit
from oe_replay_plugin._fitting.summary import summary
from oe_replay_plugin._model.storage import load_model
from oe_replay_plugin._pipeline import Pipeline
from oe_replay_plugin._proposal import propose, sampling
from oe_replay_plugin._recordings import ArrayRecording, open_recording, write_recording
from oe_replay_plugin._recordings.extended import ExtendedRecording
from sim_stream._animal.animal import Animal
from sim_stream._animal.settings import AnimalSettings
from tests.helpers.paths import DATA

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason=f"{DATA} is absent")
RATE = 30_000
TETRODES = [[1, 2, 3, 4], [5, 6, 7, 8], [9, 10, 11, 12]]
ANIMAL = Animal(AnimalSettings(seconds=18, tetrodes=3))


@pytest.fixture(scope="module")
def samples():
    return ANIMAL.read(0, ANIMAL.sample_count)


def recording(data, names=ANIMAL.channel_names):
    return ArrayRecording(data, RATE, names, ANIMAL.bit_volts, ANIMAL.units)


def written(folder, data, names=ANIMAL.channel_names):
    layout = {"channel_names": names, "bit_volts": ANIMAL.bit_volts, "units": ANIMAL.units}
    return str(write_recording(folder, [data], sample_rate=RATE, **layout))


@pytest.mark.slow
def test_the_simulated_animal_is_recognised_and_fitted(samples, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    path = written(tmp_path, samples, ('x"\n[[rules]]\n', *ANIMAL.channel_names[1:]))
    assert main(["init", path]) == 0
    config = load_config("replay.toml")
    assert [list(wires) for wires in config.channels.electrodes] == TETRODES
    tetrodes = [(channel - 1) // 4 for channel in config.channels.lfp]
    assert 0 in tetrodes and len(set(tetrodes)) == len(tetrodes)
    assert config.spikes.polarity == "negative" and 50 <= config.spikes.threshold_uv <= 100
    assert (config.position.source, config.position.channels) == ("adc", (13,))
    assert (config.output.probability_channel, config.output.position_channel) == (15, 16)
    assert config.rules == () and config.channels.dead == ()
    assert "ripples, typically of" in capsys.readouterr().out

    assert main(["fit", path, "--config", "replay.toml", "-o", "model.npz"]) == 0
    model = load_model("model.npz")
    assert model.lfp and len(model.spikes.electrodes) == 3
    assert np.ptp(model.track.linear_cm) == pytest.approx(180, abs=10)
    before = Path("replay.toml").read_bytes()
    assert main(["init", path, "--electrode-size", "2"]) == 2
    assert Path("replay.toml").read_bytes() == before


@pytest.mark.slow
def test_dead_channels_and_mere_noise_are_passed_over(samples):
    data, rng = samples.copy(), np.random.default_rng(0)
    data[:4] = rng.normal(0, 60, data[:4].shape)
    for second in range(0, 18, 2):  # bursts in every band, as in chewing
        data[:4, second * RATE + 9000 : second * RATE + 12000] *= 8
    data[4], data[5], data[8] = 0, 6389, rng.normal(0, 2, data.shape[1])
    config = parse_config(propose(recording(data), Config()).tables)
    assert config.channels.dead == (5, 6, 9)
    assert [list(wires) for wires in config.channels.electrodes] == TETRODES
    assert config.channels.lfp and set(config.channels.lfp) <= {7, 8, 10, 11, 12}
    assert config.spikes.polarity == "negative" and config.spikes.threshold_sd
    assert fit(recording(data), config).stream.dead == (4, 5, 8)


def test_a_shuffled_and_inverted_headstage(samples):
    order = np.random.default_rng(1).permutation(12)
    proposal = propose(
        recording(np.vstack([-samples[order], samples[12:]])[:, : 8 * RATE]), Config()
    )
    found = [sorted(order[np.array(w) - 1] + 1) for w in proposal.tables["channels"]["electrodes"]]
    assert sorted(found) == TETRODES
    assert proposal.tables["spikes"]["polarity"] == "positive"
    assert any("channel map" in warning for warning in proposal.warnings)


def test_stereotrodes(samples):
    pairs = ArrayRecording(samples[[0, 1, 4, 5, 8, 9], : 8 * RATE], RATE)
    assert propose(pairs, Config()).tables["channels"]["electrodes"] == [[1, 2], [3, 4], [5, 6]]


def test_other_voltages_are_neither_position_nor_spare():
    rate, rng = 2000, np.random.default_rng(2)
    time = np.arange(20 * rate) / rate
    volts = [
        2.5 + 2.5 * signal.square(2 * np.pi * 0.3 * time),
        np.sin(2 * np.pi * 0.2 * time),
        rng.normal(0, 1, len(time)),
        0.1 * time,
        0 * time,
    ]
    names = ["CH1", *(f"ADC{n}" for n in range(1, 6))]
    source = ArrayRecording(
        [rng.normal(0, 50, len(time)), *volts], rate, names, None, ["uV", *"VVVVV"]
    )
    proposal = propose(source, Config())
    assert proposal.tables == {"channels": {"lfp": [1]}}
    assert "No channel has ripples" in proposal.warnings[0]
    assert proposal.reasons["output.probability_channel"].endswith("unused: 6.")


def test_position_that_convert_added_is_taken_however_it_jumps():
    rng, times_s = np.random.default_rng(3), np.arange(4, 20, 0.5)
    source = ArrayRecording(rng.normal(0, 50, (1, 40_000)), 2000)
    for reach_cm in (50, 150):  # converted twice
        position = np.resize([[0, 0], [reach_cm, 30]], (len(times_s), 2))
        source = ExtendedRecording(source, (times_s, position))
    proposal = propose(source, Config())
    assert proposal.tables["position"] == {"source": "adc", "channels": [6, 7], "cm_per_volt": 100}
    assert "covers 150 by 30 cm" in proposal.reasons["position.cm_per_volt"]


def test_only_a_bounded_part_of_a_long_recording_is_read():
    class Day(ArrayRecording):
        read_samples = 0

        def read(self, start, stop):
            self.read_samples += stop - start
            return self.data[:, : stop - start].copy()

    day = Day(np.random.default_rng(3).normal(0, 50, (2, 1500)), 1500)
    day.sample_count = 1500 * 86_400
    assert propose(day, Config()).seconds == sampling.MOST_SECONDS
    assert day.read_samples <= 1500 * (sampling.MOST_SECONDS + 6)


def test_the_users_keys_are_kept_but_rules_are_off(samples, tmp_path):
    (samples[:8, : 6 * RATE].T / 0.195).astype("<i2").tofile(tmp_path / "rat.dat")
    (tmp_path / "mine.toml").write_text(
        "[recording]\nsample_rate_hz = 30000\nchannel_count = 8\n[channels]\nlfp = [2]\n"
        "[spikes]\nthreshold_sd = 5\n[safety]\nnoise_channel = 8\nnoise_max_rms_uv = 50\n"
        '[position_file]\npath = "a\\new.csv"\n[[rules]]\nname = "mine"\n'
    )
    output = tmp_path / "other" / "new.toml"
    words = ["init", tmp_path / "rat.dat", "--config", tmp_path / "mine.toml", "-o", output]
    assert main([str(word) for word in words]) == 0
    config = load_config(output)
    assert config.recording.channel_count == 8 and config.channels.lfp == (2,)
    assert config.channels.electrodes == ((1, 2, 3, 4), (5, 6, 7))
    assert config.spikes.threshold_sd == 5 and "threshold_uv" not in config.spikes.model_fields_set
    assert config.position_file.path == tmp_path / "a" / "new.csv"
    assert config.live.log_dir == output.parent / "logs"
    assert config.rules == () and '# name = "mine"' in output.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("data", "rate", "size", "message"),
    [
        (np.zeros((4, RATE)), RATE, None, "no live channel"),
        (np.full((4, RATE), np.nan), RATE, None, "holds under"),
        (np.ones((4, 10)), RATE, None, "holds under"),
        (np.arange(1000) % 7, 500, None, "band_hz"),
        (np.zeros((4, RATE)), RATE, 0, "--electrode-size"),
    ],
)
def test_what_cannot_be_used_is_refused(data, rate, size, message):
    with pytest.raises(ReplayError, match=message):
        propose(ArrayRecording(data, rate), Config(), size)


@needs_data
def test_real_ripples_are_found_and_fitted():
    source = open_recording(DATA / "wideband-ripples")
    config = parse_config(propose(source, Config()).tables)
    names = {source.channel_names[channel - 1] for channel in config.channels.lfp}
    assert names and names <= {"L2 - E13", "L2 - E15"}
    model = fit(source, config)
    assert model.diagnostics["ripples"] >= 10
    assert "LFP: 1 channel, " in summary(model)[1] and " on 1 electrode; " in summary(model)[2]


@needs_data
def test_a_real_recording_that_is_too_short_to_fit(tmp_path, capsys):
    folder, output = DATA / "open-ephys-0.6.7", tmp_path / "replay.toml"
    assert main(["init", str(folder), "-o", str(output)]) == 2
    assert main(["init", str(folder), "-o", str(output), "--select", "OpenEphys 101"]) == 0
    assert "`fit` needs at least" in capsys.readouterr().out
    config = load_config(output)
    source = open_recording(folder, config.recording)
    pipeline = Pipeline(None, config, source.sample_rate, source.channel_names)
    assert len(pipeline.process(source.read(0, source.sample_count)).spikes) > 100
