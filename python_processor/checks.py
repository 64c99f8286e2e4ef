"""Config, model and recording against each other, before the GUI meets them."""

from oe_replay_plugin.config import Config
from oe_replay_plugin.config.schema import MAX_CHANNELS
from oe_replay_plugin.model.replay_model import Model
from oe_replay_plugin.pipeline import Pipeline
from oe_replay_plugin.recordings import Recording

_USUAL_RATE_HZ = 30_000.0


def trial_pipeline(config: Config, model: Model | None, recording: Recording | None) -> Pipeline:
    """A pipeline for the stream that the node will get, as far as that is known.

    It raises what the node would raise, and leaves the compiled code in the cache.
    """
    if recording:
        return Pipeline(model, config, recording.sample_rate, recording.channel_names)
    if model and model.stream:
        return Pipeline(model, config, model.stream.sample_rate, model.stream.channel_names)
    step_hz = model.rate_hz if model else config.lfp.rate_hz
    return Pipeline(model, config, step_hz * round(_USUAL_RATE_HZ / step_hz), MAX_CHANNELS)


def cautions(config: Config, playback: bool) -> list[str]:
    """What is allowed, but may not be what the user expects of a node with this config."""
    osc = config.position.source == "osc"
    found = {
        "The config has no [[rules]], so the node stimulates nothing.": not config.rules,
        "The node does not read position_file. Put position on ADC channels, as `oe-replay "
        "convert` does, or send it by OSC.": config.position_file.path is not None
        and config.position.source == "none",
        "With live.companion = false there is no log"
        + (", and no position by OSC." if osc else "."): not config.live.companion,
        'With spikes.source = "gui", add a Spike Detector ahead of the Python Processor, with '
        "the names in spikes.gui_electrodes.": config.spikes.source == "gui",
        "With safety.blank_ms = 0, a stimulus artefact can trigger the next stimulus.": (
            not playback and not config.safety.blank_ms and any(not r.sham for r in config.rules)
        ),
    }
    return [text for text, applies in found.items() if applies]
