"""Config, model and recording against each other, before the GUI meets them."""

from collections.abc import Sequence
from pathlib import Path

from oe_replay_plugin._config import Config
from oe_replay_plugin._config.fields import MAX_CHANNELS
from oe_replay_plugin._control.arming import unnamed_source
from oe_replay_plugin._control.rules import check_live_position
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._live.companion.handle import Companion
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._pipeline import Pipeline
from oe_replay_plugin._proposal.lines import line_warnings, recorded_edges
from oe_replay_plugin._recordings import Recording, open_recording
from oe_replay_plugin._recordings.formats.open_ephys_binary import BinaryRecording
from oe_replay_plugin._recordings.processors import processor_of

_USUAL_RATE_HZ = 30_000.0


def playable_recording(path: Path, config: Config) -> BinaryRecording:
    """The recording at `path`, if the GUI's File Reader can play it."""
    recording = open_recording(path, config.recording)
    if len(recording.streams) > 1:
        raise ReplayError(
            f"The Python Processor sees one stream, and {path} has {len(recording.streams)} that "
            "are joined. Make them one with `oe-replay convert`. Then fit on the copy."
        )
    if not isinstance(recording, BinaryRecording):
        raise ReplayError(
            f"The GUI's File Reader plays only Open Ephys binary, which {path} is not. "
            "Turn it into that with `oe-replay convert`. Then fit on the copy."
        )
    return recording


def trial_pipeline(
    config: Config,
    model: Model | None,
    recording: Recording | None,
    names: Sequence[str] = (),
    learn: bool = False,
) -> Pipeline:
    """A pipeline for the stream that the node will get, as far as that is known.

    It raises what the node would raise, and leaves the compiled code in the cache. `names` are
    the channels that a live source may have.
    """
    channels: int | Sequence[str]
    if known := recording or (model and model.stream):
        sample_rate, channels = known.sample_rate, known.channel_names
    else:
        step_hz = model.rate_hz if model else config.lfp.rate_hz
        sample_rate, channels = step_hz * round(_USUAL_RATE_HZ / step_hz), names or MAX_CHANNELS
    pipeline = Pipeline(model, config, sample_rate, channels, _learning=learn)
    if model or learn:
        check_live_position(pipeline.config)
    if not config.live.companion:
        Companion(config, model).start(pipeline)  # starts nothing, but refuses what needs one
    return pipeline


def ttl_warnings(config: Config, recording: Recording | None) -> list[str]:
    """Where others' TTLs could stimulate or arm, or the intended ones will not come."""
    edges, unread = recorded_edges(recording)
    found, safety = unread + line_warnings(config, edges), config.safety
    if isinstance(recording, BinaryRecording) and safety.arm_line and safety.arm_source:
        played = processor_of(recording.data_file.parent.name)[0]
        if played and played != safety.arm_source:
            found.append(
                f"The File Reader plays only the TTLs of processor {played}, and "
                f"safety.arm_source is {safety.arm_source}, so in playback nothing arms the rules."
            )
    return found + unnamed_source(safety)


def cautions(config: Config, playback: bool) -> list[str]:
    """What is allowed, but may not be what the user expects of a node with this config."""
    found = {
        "The config has no [[rules]], so the node stimulates nothing.": not config.rules,
        "The node does not read position_file. Put position on ADC channels, as `oe-replay "
        "convert` does, or send it by OSC.": config.position_file.path is not None
        and config.position.source == "none",
        "With live.companion = false there is no log.": not config.live.companion,
        'With spikes.source = "gui", add a Spike Detector ahead of the Python Processor, with '
        "the names in spikes.gui_electrodes.": config.spikes.source == "gui",
        "With safety.blank_ms = 0, a stimulus artefact can trigger the next stimulus.": (
            not playback and not config.safety.blank_ms and any(not r.sham for r in config.rules)
        ),
    }
    return [text for text, applies in found.items() if applies]
