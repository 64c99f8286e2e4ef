"""`decode --learn`, on the simulated animal."""

from dataclasses import replace

import numpy as np
import pytest

from oe_replay_plugin import decode, load_decode, load_model, main
from oe_replay_plugin._config import override
from oe_replay_plugin._fitting.blocks import within
from oe_replay_plugin._model.storage import model_hash

pytestmark = pytest.mark.slow


def test_from_nothing_it_finds_the_events_and_the_future_does_not_matter(fitted, tmp_path, capsys):
    def run(name, *more):
        words = ["decode", fitted.folder, "--config", fitted.config_path, "--learn", *more]
        assert main([*map(str, words), "-o", str(tmp_path / name)]) == 0
        return load_decode(tmp_path / name)

    found = run("all", "--smooth")
    assert "Warning" not in capsys.readouterr().out
    triggers_s, later = found.events.trigger_s.to_numpy(), fitted.truth[fitted.truth[:, 0] > 45]
    assert (np.diff(np.searchsorted(triggers_s, later)) > 0).mean() >= 0.9
    assert (~within(triggers_s, fitted.truth + np.array([0, 0.05]))).sum() <= 3
    models = found.info["models"]
    ready_s = min(m["time_s"] for m in models if not any("Places" not in t for t in m["missing"]))
    waited = found.stimuli.outcome == "not learnt yet"
    assert (waited == (found.stimuli.time_s < ready_s)).all() and 0 < waited.mean() < 1
    assert triggers_s.min() > models[0]["time_s"] and "replay" in found.events.kind.iloc[-1]
    assert found.arrays["posterior"].shape[1:] == found.arrays["bins_cm"].shape
    last = found.folder / models[-1]["file"]
    assert model_hash(load_model(last)) == found.info["model_hash"]
    for words in ([last], [found.folder, "--model", last]):
        assert main(["report", *map(str, words), "--force", "-o", str(tmp_path / "r.html")]) == 0

    p_replay = np.array(found.arrays["p_replay"])
    del found
    part = run("all", "--stop", 45, "--force")
    assert part.info["models"] == models[: len(part.info["models"])]
    assert np.array_equal(part.arrays["p_replay"], p_replay[: 45 * 1500])
    assert len(list((part.folder / "learnt_models").iterdir())) == len(part.info["models"])
    assert "stayed off" in capsys.readouterr().out


def test_frozen_it_keeps_its_model(fitted, tmp_path):
    features = replace(fitted.features, spike_marks=1.3 * fitted.features.spike_marks)
    features = features.without("lfp").between(0, 60)
    config = override(fitted.config, learn={"freeze_after_s": 33})
    found = decode(features, None, config, tmp_path / "frozen", learn=True)
    assert [round(model["time_s"], -1) for model in found.info["models"]] == [30]
    assert len(decode(features, None, fitted.config, tmp_path, learn=True).info["models"]) > 1


def test_too_little_data_is_said(fitted, tmp_path):
    found = decode(fitted.features.between(0, 10), None, None, tmp_path, learn=True)
    assert found.events.empty and "No model was learnt" in found.info["warnings"][0]
