"""Public functions and options that reach through several packages."""

import math
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from oe_replay_plugin import decode, fit, load_config, main, read_log, stream
from oe_replay_plugin._config import parse_config
from oe_replay_plugin._live.client.client import Client
from oe_replay_plugin._recordings import ArrayRecording
from tests.helpers.chain_files import Gui
from tests.helpers.node_files import write_config
from tests.helpers.zmq_rig import BURSTS_S, bursts, write_rig


@pytest.mark.parametrize("learn", [False, True])
def test_stream_returns_the_edges_that_a_client_sent(tmp_path, learn):
    config_path, model_path = write_rig(tmp_path, companion=learn)
    config, said = load_config(config_path), []
    patient = {"max_lag_s": math.inf, "silence_s": math.inf, "answer_s": math.inf}
    client = Client(
        config_path, None if learn else model_path, say=said.append, learn=learn, **patient
    )
    with ThreadPoolExecutor(1) as pool:
        served = pool.submit(stream, bursts(seconds=6), config, wait=True)
        deadline = time.monotonic() + 120
        while not served.done() and time.monotonic() < deadline:
            client.step()
    client.close()
    edges = served.result()
    assert ((edges.lines == 1) & edges.rising).sum() == (0 if learn else len(BURSTS_S))
    if learn:
        assert read_log(*config.live.log_dir.glob("*.oelog")).header["learning"]


def test_setup_writes_a_node_that_learns_or_says_what_is_lacking(fitted, tmp_path, capsys):
    config = write_config(fitted, tmp_path, "[live]\npublish = false\n")
    words = [*map(str, ("setup", tmp_path, "--config", config, "--recording", fitted.folder))]
    for more, said in (([], "or --learn"), (["--learn", "--collect"], "Leave --collect out")):
        assert main(words + more) == 2 and said in capsys.readouterr().err
    assert main([*words, "--learn"]) == 0 and "starts blind" in capsys.readouterr().out
    node = Gui(tmp_path, fitted.recording.channel_count).node
    assert node.pipeline.model is None and node.pipeline.layout.model > 0
    node.close()
    write_config(fitted, tmp_path)
    assert main([*words, "--learn"]) == 2 and "needs live.companion" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_fit_and_decode_take_a_recording_of_spikeinterfaces(fitted, tmp_path):
    from spikeinterface.core import NumpyRecording

    data = fitted.recording.read(0, 10 * 30_000)[:8]
    config = parse_config({"channels": {"electrodes": [[1, 2, 3, 4], [5, 6, 7, 8]], "lfp": [1]}})
    theirs, ours = NumpyRecording(data.T.copy(), 30_000), ArrayRecording(data, 30_000)
    theirs.set_channel_gains(1.0)
    theirs.set_channel_offsets(0.0)
    model = fit(theirs, config)
    found = [decode(one, model, config, tmp_path / str(i)) for i, one in enumerate((theirs, ours))]
    assert len(found[0].events) and found[0].events.equals(found[1].events)
