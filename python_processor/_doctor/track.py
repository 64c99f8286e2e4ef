"""The track and its regions as the node would have them, for `doctor` to draw."""

from dataclasses import replace

import numpy as np

from oe_replay_plugin._analysis.track_picture import TrackView
from oe_replay_plugin._config import Config, parse_config
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._model.track import find_track
from oe_replay_plugin._pipeline.matching import inherit
from oe_replay_plugin._proposal.route import read_route
from oe_replay_plugin._recordings import Recording


def track_view(
    config: Config | None, model: Model | None, recording: Recording | None
) -> TrackView | None:
    """The model's track, or else the config's; None if there is none.

    A recording's path and coverage take the place of those that the model was fitted on.
    """
    if config is None:
        config = parse_config(model.config, "the model's config") if model else Config()
    config = inherit(config, model)
    route = read_route(recording, config) if recording else None
    if model and model.track:
        view = TrackView.of_model(model, "The model's track", config.regions)
    elif model is None and (route or config.track.shape == "graph"):
        track = find_track(config.track, route.position if route else np.zeros((0, 2)))[0]
        given = config.track.shape == "graph"
        title = "The config's track" if given else "The track that `fit` would find"
        view = TrackView(track, title, config.regions)
    else:
        return None
    if route is None:
        return view
    return replace(
        view,
        title=f"{view.title}, with {route.seconds:.0f} s of the recording's position",
        path_cm=route.position,
        running_s=route.running_s(view.track, config),
    )
