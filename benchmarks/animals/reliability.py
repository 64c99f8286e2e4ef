"""Whether each probability means what it says, on runs planted in real rest."""

from pathlib import Path

import numpy as np
import pandas as pd

from oe_replay_plugin import Decoder
from oe_replay_plugin._analysis.report import drawing
from oe_replay_plugin._config import Config
from oe_replay_plugin._fitting.spikes.cells import shuffle_cells
from oe_replay_plugin._frontend.position import follow

from .planting import COMPRESSION, EVENT_S, STRONG, WEAK, plant

EDGES = np.array([0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1.0001])
NEAR_CM = 30.0
_EVERY = 15  # steps
TITLES = (
    "P(event), and the share of such steps that lie in a planted run",
    "P(content) in an event, and the share of such steps with real cells and not shuffled ones",
    f"P(within {NEAR_CM:g} cm of the decoded place) in a replay, and the share that are",
)


def outcomes(session, model, kept, seconds=600):
    """For each of `TITLES`, (steps, 2) the probability and whether it came true."""
    planted, found = plant(session, kept, seconds), [[], [], []]
    shuffled = shuffle_cells(planted.features, planted.units, np.random.default_rng(0))
    maze, config, track = session.features.between(*session.maze), Config(), model.track
    ticks_s = np.arange(*session.maze, 0.02)
    frames = maze.position_times, maze.position
    true_bins = follow(track, config.position, session.track.off_track_cm, *frames, ticks_s).bin
    near = track.distances_cm <= NEAR_CM
    for features in (planted.features, shuffled):
        real = features is planted.features
        for part in Decoder(model, details=False).chunks(features):
            time, p, content = (x[::_EVERY] for x in (part.time, part.p_replay, part.p_content))
            event = np.maximum(np.searchsorted(planted.starts_s, time) - 1, 0)
            into_s = time - planted.starts_s[event]
            inside = (into_s > 0) & (into_s <= EVENT_S)
            during = inside & (p > 0.5)
            found[1].append(np.column_stack([content, np.full(len(p), real)])[during])
            if real:
                found[0].append(np.column_stack([p, inside]))
                along_s = np.where(planted.backwards[event], EVENT_S - into_s, into_s)
                true_s = planted.from_s[event] + COMPRESSION * along_s
                true = true_bins[np.searchsorted(ticks_s[:-1], true_s)]
                chosen = during & (content > 0.5) & (true >= 0)
                posterior = part.posterior[::_EVERY][chosen]
                best = posterior.argmax(1)
                share = (posterior * near[best]).sum(1) / posterior.sum(1)
                found[2].append(np.column_stack([share, near[best, true[chosen]]]))
    return [np.concatenate(parts) for parts in found]


def curve(pairs: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(pairs, columns=["said", "true"])
    groups = table.groupby(np.digitize(table.said, EDGES))
    return groups.mean().assign(steps=groups.size()).reset_index(drop=True)


def curves(models) -> dict[str, pd.DataFrame]:
    """Of weak and strong runs in every session with a rest, together."""
    found = [outcomes(*pair, kept) for pair in models if pair[0].rests for kept in (WEAK, STRONG)]
    pairs = map(np.concatenate, zip(*found, strict=True))
    return dict(zip(TITLES, map(curve, pairs), strict=False))


def draw(found: dict[str, pd.DataFrame], path: Path) -> None:
    with drawing.house_style():
        figure, axes = drawing.panels(9, 3, 1, 3, sharey=True)
        names = ("Is an event under way?", "Does it stand for a place?", "Which place?")
        for panel, name, table in zip(axes, names, found.values(), strict=True):
            shown = table[table.steps >= 20]
            panel.plot([0, 1], [0, 1], c=drawing.GREY, ls=":")
            panel.plot(shown.said, shown.true, "o-", c=drawing.BLUE)
            panel.set(title=name, xlabel="The filter's probability")
        axes[0].set_ylabel("Share that came true")
        path.write_bytes(drawing.png(figure))
