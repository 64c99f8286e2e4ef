"""Whether the streams that the node will get are those that it needs."""

from oe_replay_plugin._config import Config, channel_index
from oe_replay_plugin._config.radiatum import lfp_columns
from oe_replay_plugin._errors import ReplayError, counted
from oe_replay_plugin._live.client.streams import check_falcon
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._recordings import Recording
from oe_replay_plugin._recordings.bands import (
    band_rows,
    channel_band,
    has_both_bands,
    refuse_lfp_from_ap,
)
from python_processor._chain.probes import ONE_STREAM


def check_streams(config: Config, model: Model | None, recording: Recording | None) -> None:
    """Raise what `setup` or `run` would."""
    known, ports = recording or (model and model.stream), config.zmq.falcon_ports
    names = known.channel_names if known else ()
    ap_rows = [row for row, name in enumerate(names) if channel_band(name) == "ap"]
    ap_rows += band_rows(recording, "ap") if recording else []
    if ap_rows and not config.recording.ap_is_wideband:
        rows = [channel_index(c, names, "channels.lfp") for c in lfp_columns(config.channels)]
        refuse_lfp_from_ap(rows, ap_rows, names, "Take channels.lfp from the probe's LFP band.")
    if ports:
        check_falcon(config)
    streams = len(recording.streams) if recording else 0
    if recording and streams != (len(ports) or 1):
        raise ReplayError(
            f"The recording has {counted(streams, 'stream')}, and zmq.falcon_ports has "
            f"{len(ports)}. `oe-replay run` needs a Falcon Output for each. For the Python "
            "Processor, set recording.select to one stream, and fit on that."
        )
    if not recording and has_both_bands(names) and len(ports) < 2:
        raise ReplayError(f"{ONE_STREAM} List their ports in zmq.falcon_ports.")
