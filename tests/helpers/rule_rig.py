"""A small made-up rig whose events, places and gates a test can script, from raw samples on."""

import numpy as np

from oe_replay_plugin._config import parse_config
from oe_replay_plugin._log.journal import Input, Outcome
from oe_replay_plugin._model.marks import NON_SPATIAL, MarkIntensity, SpikeModel
from oe_replay_plugin._model.oscillators import Conditioning, LfpModel, Oscillators
from oe_replay_plugin._model.replay_model import Model, OperatingPoint, Switching
from oe_replay_plugin._model.track import Track
from oe_replay_plugin._pipeline import Pipeline, Result

RATE, STEP_S = 15_000, 1 / 1500
LFP, X, EMG, NOISE = 4, 5, 6, 7  # rows; the first four are electrodes
SPIKE_UV = {"low": 600.0, "high": 1500.0}  # the filter leaves about half
TABLES = {
    "channels": {"electrodes": [[1], [2], [3], [4]], "lfp": [LFP + 1]},
    "position": {"source": "adc", "channels": [X + 1], "frozen_ms": 0},
    "regions": [{"name": "low", "linear_cm": [0, 50]}, {"name": "high", "linear_cm": [50, 100]}],
    "output": {"replay_line": 20},
}


def _model():
    """A metre of track. Each electrode has a small cell for its low half and a large one."""
    track = Track.line(0.0, 100.0, 5.0)
    rates = np.where([track.linear_cm < 50, track.linear_cm > 50], 20.0, 2.0)
    rates = np.hstack([rates, np.full((2, NON_SPATIAL), 11.0)]).astype(np.float32)
    centres = np.array([[3.0], [7.5]])
    cells = [MarkIntensity(i, (0,), np.eye(1) / 100, centres, np.ones(2), rates) for i in range(4)]
    regimes = [
        Oscillators(*np.array([[200], [0.8], [drive]]), np.array([[1.0, 0.0]]), 25 * np.eye(1))
        for drive in (1.0, 2000.0)
    ]
    return Model(
        rate_hz=1 / STEP_S,
        switching=Switching.published(1e-5, 0.99),
        lfp=LfpModel((0,), tuple(regimes), Conditioning.none(1)),
        spikes=SpikeModel.published(tuple(cells), 0.7),
        track=track,
        lfp_channel_count=1,
        electrodes=(0, 1, 2, 3),
        mark_dimensions=1,
        operating_points={"both": OperatingPoint(0.99, 0.5, 0.0)},
    )


MODEL = _model()


class Script:
    """Quiet data with the animal at 10 cm, and a ripple at each of `ripples_s`."""

    def __init__(self, seconds, ripples_s=(), length_s=0.05):
        self.data = 5 * np.random.default_rng(0).standard_normal((8, int(seconds * RATE)), "f4")
        self.data[X] = 0.1
        self.ttls = []
        for start_s in ripples_s:
            self.tone(LFP, start_s, length_s)

    def between(self, row, start_s, stop_s):
        return self.data[row, round(start_s * RATE) : round(stop_s * RATE)]

    def tone(self, row, start_s, length_s, size=150.0):
        part = self.between(row, start_s, start_s + length_s)
        part += size * np.sin(2 * np.pi * 200 * np.arange(len(part)) / RATE)

    def replay(self, start_s, place, electrodes=4, spikes=8):
        """Spikes 3 ms apart, from the electrodes in turn."""
        for spike in range(spikes):
            self.data[spike % electrodes, round((start_s + 0.003 * spike) * RATE)] -= SPIKE_UV[
                place
            ]

    def pipeline(self, *rules, **tables):
        """The rules get lines 1, 2 and so on, unless they name their own."""
        listed = [{"name": f"rule {i}", "line": i + 1} | rule for i, rule in enumerate(rules)]
        tables["safety"] = {"blank_ms": 0} | tables.get("safety", {})
        pipeline = Pipeline(MODEL, parse_config(TABLES | tables | {"rules": listed}), RATE, 8)
        for time_s, line, rising in self.ttls:
            pipeline.schedule(Input.TTL, np.array([time_s]), np.array([[line, rising, 0.0]]))
        return pipeline

    def run(self, *rules, buffer=1500, **tables):
        pipeline = self.pipeline(*rules, **tables)
        return Result.join([*feed(pipeline, self.data, buffer), pipeline.finish()])


def feed(pipeline, data, buffer):
    return [pipeline.process(data[:, i : i + buffer]) for i in range(0, data.shape[1], buffer)]


def outcomes(result, rule=0):
    """In the order of the events, each of which must have exactly one."""
    decisions = np.sort(result.decisions[result.decisions["rule"] == rule], order="event")
    assert decisions["event"].tolist() == result.events["event"].tolist()
    return [Outcome(int(outcome)).name.lower() for outcome in decisions["outcome"]]


def pulses(result, line=1):
    """(pulses, 2) when the line rose and fell."""
    edges = result.edges[result.edges["line"] == line]
    assert edges["rising"].tolist() == [1, 0] * (len(edges) // 2)
    return edges["time_s"].reshape(-1, 2)
