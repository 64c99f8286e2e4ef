"""Text as users save it, and tables that come back as they were written."""

import codecs

import numpy as np
import pandas as pd
import pytest

from oe_replay_plugin._analysis.decoding.tables import read_table, write_table
from oe_replay_plugin._files import read_text


@pytest.mark.parametrize(
    ("saved", "text"),
    [
        ("données µV".encode("cp1252"), "données µV"),
        ("données ".encode() + b"\xb5V", "données µV"),
        (codecs.BOM_UTF8 + b"a \xb5V", "a µV"),
    ],
)
def test_windows_1252_alone_or_amid_utf_8(saved, text, tmp_path):
    (tmp_path / "a.txt").write_bytes(saved)
    assert read_text(tmp_path / "a.txt", 100, "note") == text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [0, 2000])
def test_times_and_names_come_back_exactly(count, tmp_path):
    table = pd.DataFrame(
        {
            "event": np.arange(count),
            "rule": np.resize(["=1+1", "NA", "007", "'"], count),
            "time_s": np.random.default_rng(0).uniform(0, 1e4, count),
            "region_share": np.resize([np.nan, 0.25], count),
        }
    )
    write_table(table, tmp_path / "a.csv")
    found = read_table(tmp_path / "a.csv")
    assert found["rule"].tolist() == table["rule"].tolist()
    numbers = [part.drop(columns="rule") for part in (found, table)]
    pd.testing.assert_frame_equal(*numbers, check_exact=True)
