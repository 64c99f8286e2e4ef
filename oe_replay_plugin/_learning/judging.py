"""How well a model does on data that it was not fitted on."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import distance

from oe_replay_plugin._config import Config
from oe_replay_plugin._features import Features
from oe_replay_plugin._fitting.blocks import Block, joined, within
from oe_replay_plugin._fitting.calibration import offline_config
from oe_replay_plugin._fitting.labels import CLEAR_RIPPLE_Z, Labels, label
from oe_replay_plugin._model.marks import LOCAL, REST, MarkIntensity
from oe_replay_plugin._model.replay_model import Model
from oe_replay_plugin._pipeline import Decoder

_CLEAR_BURST_Z = 4.0
_EARLY_S, _LATE_S = 0.03, 0.1  # a trigger this near an offline event belongs to it
_LEAST_HZ, _STRAY_SHARE = 0.02, 0.05  # so that one odd spike decides nothing
_SPIKES_AT_ONCE = 2000


class EventJudge:
    """Counts a model's errors in the last `seconds` of the blocks. The rest help to label those."""

    def __init__(self, blocks: Sequence[Block], seconds: float, config: Config, rate_hz: float):
        data = joined(blocks)
        labels = label(data.features, config, None, rate_hz, data.missing_s)
        first_s, self._config = data.stop_s - seconds, config
        self._features = data.features.between(first_s, None)
        events = np.vstack([labels.ripples, labels.bursts])
        self._real_s = events[:, :2] + [-_EARLY_S, _LATE_S]
        least_z = np.repeat(
            [CLEAR_RIPPLE_Z, _CLEAR_BURST_Z], [len(labels.ripples), len(labels.bursts)]
        )
        self._clear_s = self._real_s[(events[:, 2] > least_z) & (events[:, 0] > first_s + 0.5)]

    def errors(self, model: Model | None) -> int:
        """The clear offline ripples and bursts that it misses, and its events that match none."""
        triggers_s = np.zeros(0)
        if model:
            config = offline_config(self._config, self._config.decoder.use)
            decoder = Decoder(model, config.model_copy(update={"events": self._config.events}))
            parts = [part.events["trigger_s"] for part in decoder.chunks(self._features)]
            triggers_s = np.concatenate([*parts, decoder.finish().events["trigger_s"]])
        missed = np.diff(np.searchsorted(triggers_s, self._clear_s)) == 0
        return int(missed.sum() + (~within(triggers_s, self._real_s)).sum())


def mark_gains(
    model: Model, other: Model, blocks: Sequence[Block], config: Config
) -> NDArray[np.float64]:
    """The log likelihood of the marked spikes under `model`, less that under `other`.

    Returns (2,): while the animal runs, given its place; and while it rests. Bursts are left out.
    """
    data = joined(blocks)
    features = data.features.without("lfp")
    pair = [
        {i.electrode: i for i in one.spikes.electrodes} if one.spikes else {}
        for one in (model, other)
    ]
    found = np.zeros((2, 2))
    for sums, one, own, rest in zip(found, (model, other), pair, pair[::-1], strict=True):
        labels = label(features, config, one.track, one.rate_hz, data.missing_s)
        moving = labels.speed_cm_s > config.fit.run_speed_cm_s
        columns = np.where(moving, np.where(labels.bin >= 0, labels.bin, LOCAL), REST)
        for electrode in pair[0].keys() | pair[1].keys():
            steps = _log_likelihoods(
                own.get(electrode), rest.get(electrode), features, labels, columns
            )
            sums += np.bincount(~moving, steps * (labels.recorded & ~labels.in_event), 2)
    return found[0] - found[1]


def _log_likelihoods(
    own: MarkIntensity | None,
    other: MarkIntensity | None,
    features: Features,
    labels: Labels,
    columns: NDArray[np.int64],
) -> NDArray[np.float64]:
    """(steps,) of one electrode, on the wires that both have. Densities are per kernel volume."""
    known = own or other
    assert known
    spikes = np.flatnonzero(features.spike_electrodes == known.electrode)
    steps, rates_hz = labels.step_of(features.spike_times[spikes]), np.zeros(len(spikes))
    if own is None:
        return np.bincount(steps, minlength=len(columns)) * np.log(_LEAST_HZ)
    marks = features.spike_marks[spikes][:, own.dimensions]
    shared = np.isin(own.dimensions, (other or own).dimensions) & np.isfinite(marks).all(0)
    marks = (np.nan_to_num(marks) @ own.whitening.T)[:, shared]
    for first in range(0, len(spikes), _SPIKES_AT_ONCE):
        some = slice(first, first + _SPIKES_AT_ONCE)
        squares = distance.cdist(marks[some], own.centres[:, shared], "sqeuclidean")
        density = np.exp(-squares / (2 * own.variances)) * own.variances ** (-shared.sum() / 2)
        rates = own.rates[:, columns[steps[some]]].T + _STRAY_SHARE * own.rates[:, LOCAL]
        rates_hz[some] = (density * rates).sum(1)
    spiking = np.bincount(steps, np.log(rates_hz + _LEAST_HZ), len(columns))
    return spiking - own.ground_rate[columns] / labels.rate_hz
