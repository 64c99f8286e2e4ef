"""Sorted units in place of marks."""

from datetime import datetime, timezone

import numpy as np
import pandas as pd
import pytest

from oe_replay_plugin._cli import main
from oe_replay_plugin._config import Config, parse_config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._recordings import as_source, open_input, open_recording
from oe_replay_plugin._recordings.units import load_units
from sim_stream._animal.animal import Animal
from sim_stream._animal.settings import AnimalSettings
from tests.helpers.recording_files import steps, write_binary
from tests.helpers.simulated import FITTED_UNTIL_S, SECONDS

pytestmark = pytest.mark.slow


def write_phy(folder, samples, clusters, groups=None, rate=30_000.0):
    folder.mkdir(exist_ok=True)
    np.save(folder / "spike_times.npy", np.array(samples, np.uint64)[:, None])
    np.save(folder / "spike_clusters.npy", np.array(clusters, np.int32))
    (folder / "params.py").write_text(f"dat_path = r'D:\\my rat\\a.bin'\nsample_rate = {rate}\n")
    if groups:
        rows = "".join(f"{cluster}\t{group}\n" for cluster, group in groups.items())
        (folder / "cluster_group.tsv").write_text(f"cluster_id\tgroup\n{rows}")
    return folder


def test_a_phy_folder_without_its_noise_and_across_a_gap(tmp_path):
    groups = {3: "good", 7: "noise", 12: "mua"}
    folder = write_phy(tmp_path / "phy", [300, 600, 900, 1500], [12, 7, 3, 12], groups)
    (tmp_path / "xy.csv").write_text("time,x_cm\n0,1\n0.02,2\n0.04,3\n")
    alone = open_input(folder, parse_config({"position_file": {"path": "xy.csv"}}, "", tmp_path))
    assert alone.spike_times.tolist() == [0.01, 0.03, 0.05] and alone.position.size == 3
    assert alone.spike_electrodes.tolist() == [12, 3, 12] and np.ptp(alone.spike_marks) == 0
    write_binary(tmp_path / "raw", steps(2000, 1), numbers=np.r_[50:1050, 4050:5050])
    recording = open_recording(tmp_path / "raw")
    assert load_units(folder, recording).spike_times.tolist() == [0.01, 0.03, 0.15]
    for samples, rate in (([10, 90_000], 30_000), ([10, 20], 20_000)):
        with pytest.raises(ReplayError, match="Give the recording that was sorted"):
            load_units(write_phy(tmp_path / "other", samples, [1, 1], rate=rate), recording)
    (folder / "params.py").write_text("sample_rate = print('run')\n")
    with pytest.raises(ReplayError, match="more than plain values"):
        load_units(folder)
    with pytest.raises(ReplayError, match="holds no sorted units"):
        load_units(tmp_path)


def test_nwb_units_and_a_spikeinterface_sorting(tmp_path):
    import pynwb
    from spikeinterface.core import NumpySorting

    file = pynwb.NWBFile("units", "1", datetime(2020, 1, 1, tzinfo=timezone.utc))
    file.add_unit_column("quality", "")
    for unit, times_s, quality in ((4, [0.5, 2.0], "good"), (5, [0.7], "noise"), (9, [1.0], "mua")):
        file.add_unit(id=unit, spike_times=times_s, quality=quality)
    with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as output:
        output.write(file)
    sorting = NumpySorting.from_unit_dict({4: np.array([500, 2000]), 9: np.array([1000])}, 1000)
    for features in (open_input(tmp_path / "a.nwb", Config()), as_source(sorting)):
        assert features.spike_times.tolist() == [0.5, 1, 2]
        assert features.spike_electrodes.tolist() == [4, 9, 4]


def test_an_animals_true_cells_decode_its_replay(fitted, tmp_path, capsys):
    neurons = Animal(AnimalSettings(seconds=SECONDS, seed=0, tetrodes=8)).neurons
    spikes = [neurons.second(second) for second in range(SECONDS)]
    samples = np.concatenate([30_000 * some.trough_s for some in spikes])
    cells, order = np.concatenate([some.cells for some in spikes]), samples.argsort()
    phy = write_phy(tmp_path / "phy", samples[order].clip(0), cells[order])
    features, model, split = tmp_path / "sorted.npz", tmp_path / "model.npz", FITTED_UNTIL_S
    for command in (
        f"convert {fitted.folder} --units {phy} -o {features}",
        f"fit {features} --stop {split} -o {model}",
        f"decode {features} --model {model} --start {split} -o {tmp_path / 'out'}",
    ):
        assert main([*command.split(), "--config", str(fitted.config_path)]) == 0
    assert "Warning" not in capsys.readouterr().out
    events, truth = pd.read_csv(tmp_path / "out/events.csv"), fitted.truth
    truth, triggers_s = truth[truth[:, 0] > split], events.trigger_s.to_numpy()[:, None]
    hits = (truth[:, 0] <= triggers_s) & (triggers_s <= truth[:, 1] + 0.05)
    assert hits.any(0).mean() >= 0.85 and (~hits.any(1)).sum() <= 1
    assert events.kind.str.contains("replay").mean() > 0.5
