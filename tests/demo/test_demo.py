"""`oe-replay demo` on a smaller animal, and the rule for its folder."""

import re

import numpy as np
import pytest

from oe_replay_plugin._cli import demo, main
from oe_replay_plugin._config import load_config
from oe_replay_plugin._demo.folder import DemoFolder
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._log.reader import read_log
from sim_stream._animal.settings import AnimalSettings


@pytest.mark.slow
def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "PLAYED", AnimalSettings(seconds=10, tetrodes=3))
    monkeypatch.setattr(demo, "FITTED_S", 25.0)
    monkeypatch.setattr("oe_replay_plugin._analysis.report.subject.MOST_EVENT_FIGURES", 1)
    assert main(["demo"]) == 0
    folder, said = tmp_path / "oe-replay-demo", capsys.readouterr().out
    truth = np.loadtxt(folder / "truth.csv", delimiter=",", skiprows=1)
    log = read_log(folder / "node.oelog")
    events = log.events
    hits = sum(((events.onset_s <= end) & (events.end_s >= start)).any() for start, end in truth)
    assert hits and f"Hits: {hits} of {len(truth)} true" in said
    assert f"Stimulus TTLs: {(log.edges.rising & (log.edges.line == 1)).sum()}," in said
    assert re.search(r"False events: \d+", said) and said.strip().endswith("report.html")
    assert set(log.buffers.samples[:-1]) == {696}
    assert (folder / "demo.png").read_bytes().startswith(b"\x89PNG")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert f"{hits} of {len(truth)}" in page and "Buffer times." in page
    assert "replay_node.py" in (folder / "signal_chain.xml").read_text(encoding="utf-8")
    assert load_config(folder / "replay.toml").live.companion

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(demo, "fit", interrupt)
    assert main(["demo"]) == 130  # so its own files were no obstacle
    (folder / "model.npz").write_text("mine")
    assert main(["demo"]) == 2
    assert "model.npz" in capsys.readouterr().err and (folder / "model.npz").read_text() == "mine"


def test_the_folder_tells_its_own_files_from_the_users(tmp_path):
    def opened(force=False):
        return DemoFolder(tmp_path, ["a.txt", "b.txt", "data"], force)

    (tmp_path / "notes.txt").write_text("no obstacle")
    with pytest.raises(KeyboardInterrupt), opened().writing():
        (tmp_path / "data").mkdir()
        (tmp_path / "data" / "samples").write_text("1")
        (tmp_path / "a.txt").write_text("ours")
        raise KeyboardInterrupt
    opened()
    for name, text in (("data/experiment2", "new"), ("b.txt", "mine"), ("a.txt", "mine")):
        (tmp_path / name).write_text(text)
        with opened(force=True).writing():
            pass  # a forced run that never reached the file does not adopt it
        with pytest.raises(ReplayError, match=name.split("/")[-1]):
            opened()
        (tmp_path / name).unlink()
    with pytest.raises(ReplayError, match="is a file"):
        DemoFolder(tmp_path / "notes.txt", [], True)
