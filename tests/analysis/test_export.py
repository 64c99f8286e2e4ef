"""Events as pandas, pynapple and NWB objects."""

import numpy as np
import pandas as pd
import pynwb
import pytest

from oe_replay_plugin._analysis.export import events_frame, events_intervals
from oe_replay_plugin._cli import main
from oe_replay_plugin._config import parse_config
from oe_replay_plugin._log import format as form
from oe_replay_plugin._log.journal import RECORD_WIDTH, Kind, Outcome
from tests.helpers.report_inputs import ODD, paper_decode


@pytest.fixture(scope="module")
def decoded(tmp_path_factory):
    return paper_decode(tmp_path_factory.mktemp("decode"))[0]


def exported(source, output):
    assert main(["export", str(source), "-o", str(output)]) == 0
    with pynwb.NWBHDF5IO(output) as file:
        assert not pynwb.validate(io=file)
        nwb = file.read()
        return {name: t.to_dataframe() for name, t in nwb.intervals.items()}, nwb.session_start_time


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Metadata name")
def test_a_decode(decoded, tmp_path):
    written = pd.read_csv(decoded.folder / "events.csv")
    assert len(written) > 1
    np.testing.assert_allclose(events_frame(decoded.folder).end_s, written.end_s)
    intervals = events_intervals(decoded.folder / "events.csv")
    np.testing.assert_allclose(intervals.values, written[["onset_s", "end_s"]], atol=2e-6)
    assert list(intervals.kind) == list(written.kind)

    tables, _ = exported(decoded.folder, tmp_path / "events.nwb")
    events, stimuli = tables["replay_events"], tables["stimuli"]
    np.testing.assert_allclose(events[["start_time", "stop_time"]], written[["onset_s", "end_s"]])
    np.testing.assert_allclose(events["share_a_b_ c"], written["share_a/b: c"])
    assert set(stimuli.rule) == {ODD, "=sham"}
    lengths_s, sent = stimuli.stop_time - stimuli.start_time, stimuli.outcome == "sent"
    assert sent.any() and np.allclose(lengths_s[sent], 0.06) and not lengths_s[~sent].any()


@pytest.mark.slow
def test_a_decode_with_no_events(tmp_path):
    folder = paper_decode(tmp_path / "decode", quiet=True)[0].folder
    assert len(events_frame(folder)) == len(events_intervals(folder)) == 0
    tables, _ = exported(folder, tmp_path / "events.nwb")
    assert [len(table) for table in tables.values()] == [0, 0]


def test_a_log_that_was_cut_in_an_event(tmp_path):
    header = {
        "log_version": form.VERSION,
        "sample_rate": 30_000,
        "started": "2026-01-02T03:04:05+01:00",
        "model_hash": "0",
        "operating_point": {},
        "config": parse_config({"rules": [{}]}).model_dump(mode="json"),
    }
    rows = [
        (Kind.TRIGGER, 1.0, 1, 1.0),
        (Kind.DECISION, 1.0, 1, 0, Outcome.SPEED, 1.0),
        (Kind.EVENT, 1.0, 1, 1.0, 1.0, 0.9, 0.5, 9.0, 2),
        (Kind.TRIGGER, 2.01, 2, 2.0),
    ]
    records = np.array([(*row, *[0] * (RECORD_WIDTH - len(row))) for row in rows], float)
    frames = form.frame(form.HEADER, header) + form.frame(form.RECORDS, records)
    frames += form.frame(form.TRACE, np.full((1, len(form.TRACE_FIELDS)), 2.04))
    (path := tmp_path / "run.oelog").write_bytes(form.SIGNATURE + frames)
    assert events_frame(path)[["onset_s", "end_s"]].values.tolist() == [[1, 1], [2, 2.04]]
    assert list(events_intervals(path).event) == [1, 2]
    tables, started = exported(path, tmp_path / "events.nwb")
    assert started.timestamp() == pd.Timestamp(header["started"]).timestamp()
    assert list(tables["replay_events"].kind) == ["spikes", ""]
    assert list(tables["stimuli"].outcome) == ["animal too fast"]


def test_refusals(decoded, tmp_path, capsys):
    (mine := tmp_path / "mine.nwb").write_text("mine")
    for source, output, message in (
        (decoded.folder, mine, "--force"),
        (decoded.folder, tmp_path / "events.csv", "not an .nwb"),
        (mine, tmp_path / "new.nwb", "neither a decode nor a live log"),
        (tmp_path / "absent", tmp_path / "new.nwb", "does not exist"),
    ):
        assert main(["export", str(source), "-o", str(output)]) == 2
        assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [mine] and mine.read_text() == "mine"
