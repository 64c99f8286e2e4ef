"""demo.png: the whole run against the truth, and three of its events."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from oe_replay_plugin._analysis.report import Subject
from oe_replay_plugin._analysis.report.drawing import BLUE, GREEN, INK, ORANGE, house_style, png
from oe_replay_plugin._analysis.report.event_figure import draw_event
from oe_replay_plugin._files import atomic
from oe_replay_plugin._log.reader import LiveLog


def draw_demo(subject: Subject, stimuli_s: NDArray[np.float64], title: str, path: Path) -> None:
    """`subject` is the node's log with its recording and truth; `stimuli_s` are rising edges."""
    assert subject.findings and subject.traces and subject.truth is not None
    log = subject.findings.source
    assert isinstance(log, LiveLog)
    with house_style():
        figure = Figure((10.8, 7.2), layout="constrained")
        top, bottom = figure.subfigures(2, 1, height_ratios=(1, 1.7), hspace=0.03)
        place, chance, marks = top.subplots(3, 1, sharex=True, height_ratios=(1, 1, 0.7))
        place.set_title(title, fontsize=10.5, fontweight="bold")
        place.plot(log.position["time_s"], log.position["linear_cm"], color=INK)
        place.set_ylabel("Animal (cm)")
        chance.plot(log.probability["time_s"], log.probability["p_replay"], color=BLUE)
        chance.set(ylabel="P(replay)", yticks=[0, 1], ylim=(-0.05, 1.05))
        marks.vlines(subject.truth[:, 0], 0.6, 1.4, GREEN, lw=1.6)
        marks.vlines(stimuli_s, -0.4, 0.4, ORANGE, lw=1.6)
        marks.set_yticks([0, 1], ["Stimulus", "True event"])
        marks.set(xlabel="Time (s)", xlim=subject.seen_s)
        events = list(subject.traces.windows)
        shown = events[len(events) // 6 :: max(len(events) // 3, 1)][:3]
        for part, event in zip(bottom.subfigures(1, 3), shown, strict=False):
            draw_event(part, subject, event)
        with atomic(path) as scratch:
            scratch.write_bytes(png(figure))
