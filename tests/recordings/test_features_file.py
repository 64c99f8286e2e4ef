"""The features file: what it accepts, and what it says of the rest."""

import io
import zipfile
from dataclasses import asdict

import numpy as np
import pytest

from oe_replay_plugin._config import Config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._recordings import load_features, open_input, save_features

GOOD = {
    "lfp": np.arange(40, dtype=np.float32).reshape(20, 2),
    "lfp_rate": 1500,
    "lfp_start": 7.5,
    "spike_times": [0.3, 0.1, 0.1],
    "spike_electrodes": [7.0, -2.0, 4.0],
    "spike_marks": [[1, 2], [3, np.nan], [5, 6]],
    "position_times": [2, 1, 3],
    "position": [[1, 2], [np.nan, np.nan], [5, 6]],
}


@pytest.fixture
def load(tmp_path):
    def load(**changes):
        arrays = {key: value for key, value in (GOOD | changes).items() if value is not None}
        np.savez(tmp_path / "f.npz", **arrays)
        return open_input(tmp_path / "f.npz", Config())

    return load


def test_sorts_stably_keeps_float32_and_ignores_other_keys(load):
    features = load(notes=np.array([{"pickled": 1}]), position_true=[1], lfp_times=[0])
    assert features.lfp.dtype == np.float32
    assert features.spike_electrodes.tolist() == [-2, 4, 7]
    assert features.spike_electrodes.dtype == np.int64
    np.testing.assert_array_equal(features.spike_marks, [[3, np.nan], [5, 6], [1, 2]])
    np.testing.assert_array_equal(features.position[:, 0], [np.nan, 1, 5])


def test_vectors_integers_and_matlab_shapes(load):
    features = load(
        lfp=np.arange(9, dtype=">i2"),
        lfp_rate=[[1000.0]],
        spike_times=[[1, 2, 3]],
        spike_marks=[7, 8, 9],
        position=[4, np.inf, 6],
    )
    assert features.lfp.tolist() == [[n] for n in range(9)]
    assert features.spike_marks.tolist() == [[7], [8], [9]]
    np.testing.assert_array_equal(features.position, [[np.nan], [4], [6]])


@pytest.mark.parametrize("absent", [(), ("lfp",), ("spikes",), ("spikes", "position")])
def test_round_trip(load, tmp_path, absent):
    features = load(lfp_start=None).without(*absent)
    save_features(tmp_path / "again.npz", features)
    np.testing.assert_equal(asdict(load_features(tmp_path / "again.npz")), asdict(features))


def test_empty_arrays_mean_an_absent_signal(load):
    assert not load(spike_times=[], spike_electrodes=[], spike_marks=np.zeros((0, 4))).has_spikes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lfp": None, "LFP": GOOD["lfp"]}, "Rename it `lfp`"),
        ({"spike_times": None, "spiketimes": [1, 2, 3]}, "Rename it `spike_times`"),
        ({"lfp": GOOD["lfp"].T}, "Transpose it"),
        ({"position": np.zeros((2, 3))}, "Transpose it"),
        ({"position": np.zeros((3, 3))}, "up to 2 columns"),
        ({"lfp": np.zeros((9, 2, 2))}, r"\(samples, channels\)"),
        ({"lfp_rate": None}, "needs `lfp_rate`"),
        ({"lfp_rate": 30000}, "500 to 5000"),
        ({"lfp_rate": [1500, 1500]}, "one finite number"),
        ({"lfp_start": np.nan}, "one finite number"),
        ({"spike_marks": None}, "needs `spike_marks`"),
        ({"spike_marks": np.zeros((4, 4))}, "3 spikes"),
        ({"spike_marks": [1, np.nan, 3]}, r"spike_marks\[1\]"),
        ({"spike_times": []}, "3 entries"),
        ({"spike_times": [0, np.inf, 1]}, r"spike_times\[1\]"),
        ({"spike_times": [0, 1e9, 2e9]}, "in seconds"),
        ({"spike_electrodes": [1, 2.5, 3]}, "whole numbers"),
        ({"spike_electrodes": ["a", "b", "c"]}, "not real numbers"),
        ({"position": np.array([None] * 3)}, "not real numbers"),
        (dict.fromkeys(GOOD) | {"arr_0": [1]}, "no LFP, no spike"),
    ],
)
def test_refusals(load, changes, message):
    with pytest.raises(ReplayError, match=message):
        load(**changes)


@pytest.mark.parametrize(("rows", "message"), [(10**11, "limit of 4 GB"), (10**8, "cut short")])
def test_size_is_judged_from_the_header(tmp_path, rows, message):
    header = io.BytesIO()
    claim = {"descr": "<f4", "fortran_order": False, "shape": (rows, 2)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "f.npz", "w") as archive:
        archive.writestr("lfp.npy", header.getvalue())
    with pytest.raises(ReplayError, match=message):
        load_features(tmp_path / "f.npz")


def test_a_file_cut_anywhere_is_refused(tmp_path):
    np.savez_compressed(tmp_path / "f.npz", **GOOD)
    raw = (tmp_path / "f.npz").read_bytes()
    for length in range(0, len(raw), 97):
        (tmp_path / "f.npz").write_bytes(raw[:length])
        with pytest.raises(ReplayError, match="damaged"):
            load_features(tmp_path / "f.npz")
