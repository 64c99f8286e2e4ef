"""Whether the streams that arrive can give what the config takes from them."""

from oe_replay_plugin._config import Config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._frontend.wiring import Wiring
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._recordings.bands import (
    channel_band,
    has_both_bands,
    refuse_lfp_from_ap,
    stream_band,
)

from .buffers import Layout, Part
from .falcon_wire import LINES

BOTH_BANDS = (
    "A Neuropixels 1.0 needs a Falcon Output for each band, with zmq.falcon_ports = [AP's, LFP's]."
)


def check_falcon(config: Config) -> list[str]:
    """Refuse what a Falcon Output does not send. Returns warnings."""
    safety = config.safety
    if config.spikes.source == "gui":
        raise ReplayError(
            'A Falcon Output sends no spikes. Fit with spikes.source = "detect", or use the ZMQ '
            "Interface."
        )
    for key in ("arm_line", "stimulus_input_line"):
        if (line := getattr(safety, key) or 0) > LINES:
            raise ReplayError(
                f"safety.{key} is {line}, but a Falcon Output sends only lines 1 to {LINES}. "
                "Choose one of those."
            )
    text = (
        "Warning: A Falcon Output does not say who sent a TTL, so safety.arm_source has no effect. "
        f"Any processor before it can arm the rules on line {safety.arm_line}."
    )
    return [text] if safety.arm_line and safety.arm_source is not None else []


def what_arrives(layout: Layout, model: Model | None) -> str:
    """Sentences for a stream that is not the model's."""
    text = "The ZMQ Interface sends only the stream and channels selected in it."
    if layout.parts:
        text = (
            f"The Falcon Outputs send {described(layout)}. Each stream that the model was fitted "
            "on needs one, with all its channels, in the same order in zmq.falcon_ports."
        )
    both = model and model.stream and has_both_bands(model.stream.channel_names)
    return f"{text} {BOTH_BANDS}" if both else text


def described(layout: Layout) -> str:
    if not layout.parts:
        return f"{len(layout.names)} channels at {layout.sample_rate:g} Hz"
    return ", ".join(f"{p.stream} ({p.channels} channels at {p.rate_hz} Hz)" for p in layout.parts)


def _part_of_each_row(layout: Layout) -> list[Part]:
    return [part for part in layout.parts for _ in range(part.channels)]


def slow_rows(layout: Layout) -> list[int]:
    """Those that were brought up from a slower stream."""
    parts = _part_of_each_row(layout)
    return [row for row, part in enumerate(parts) if part.rate_hz < layout.sample_rate]


def check_sources(layout: Layout, wiring: Wiring, config: Config) -> None:
    """Refuse LFP from an AP band, and electrodes on a stream whose timing is only approximate."""
    parts = _part_of_each_row(layout)
    bands = [stream_band(part.stream) for part in parts] or [*map(channel_band, layout.names)]
    if not config.recording.ap_is_wideband:
        ap_rows = {row for row, band in enumerate(bands) if band == "ap"}
        refuse_lfp_from_ap(wiring.lfp, ap_rows, layout.names, BOTH_BANDS)
    for row in (*wiring.spike_rows, *wiring.lfp) if parts else ():
        if not parts[row].exact:
            raise ReplayError(
                f"Channel {row + 1} is on {parts[row].stream}, which is not a band of the probe "
                f"that {parts[0].stream} comes from. Live, such a stream is joined only to within "
                "a buffer or two. Take spikes and LFP from one probe, and fit again."
            )
