"""What a live log's header says of the pipeline that wrote it."""

from dataclasses import asdict
from typing import Any

from oe_replay_plugin import __version__
from oe_replay_plugin._log import format as form
from oe_replay_plugin._model.storage import model_hash
from oe_replay_plugin._native.compiling import kernel_digest

from . import Pipeline
from .core import operating_point
from .matching import names_in_warnings


def describe(pipeline: Pipeline) -> dict[str, Any]:
    """A log's header: what it takes to read, draw and repeat this pipeline's work."""
    model, wiring = pipeline.model, pipeline.wiring
    track = model.track if model else None
    return {
        "log_version": form.VERSION,
        "package_version": __version__,
        "kernel_digest": kernel_digest(),
        "model_hash": model_hash(model) if model else None,
        "sample_rate": wiring.sample_rate,
        "step_rate_hz": wiring.step_rate_hz,
        "channel_count": wiring.channel_count,
        "fingerprint_row": wiring.fingerprint_row,
        "names": names_in_warnings(wiring, pipeline._names),
        "lfp_rows": list(wiring.lfp),
        "operating_point": asdict(operating_point(model, pipeline.config)) if model else None,
        "track": {
            "is_grid": track.is_grid,
            **{
                key: getattr(track, key).tolist()
                for key in ("linear_cm", "centres_cm", "widths_cm")
            },
        }
        if track
        else None,
        "layout": asdict(pipeline.layout),
        "config": pipeline.config.model_dump(mode="json"),
    }
