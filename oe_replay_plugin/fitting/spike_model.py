"""Fits the mark intensities of running, rest and bursts, and sets how the content may change."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, sparse

from ..config.schema import FitConfig
from ..control.guard import FLOOD_WINDOW_S
from ..control.screen import ELECTRODE_WINDOW_S
from ..features import Features
from ..model.marks import MarkIntensity, SpikeModel
from ..model.track import Track
from .labels import Labels
from .mark_mixture import compress
from .whitening import smoothed

FEWEST_SPIKES = 3
ROAMING_WALK_CM = 35.0  # in a second
# Seconds of made-up data that pull a poorly measured rate towards its default.
_PLACE_PRIOR_S, _REST_PRIOR_S, _BURST_PRIOR_S = 0.05, 2.0, 1.0
_DEFAULT_BURST_GAIN = 4.0

_SHARED_GAIN = 0.3
_WEIGHT = 0.7  # real spikes come in bursts, so each says less than a Poisson one would
_UNFAMILIAR_HZ = 1e-3

# Outside an event and inside one, in the order: a place, the animal's place, rest, a burst.
_ENTRY = ((0.001, 0.499, 0.499, 0.001), (0.6, 0.125, 0.125, 0.15))
_CHANGES = (
    ((0, 5e-4, 2e-4, 3e-5), (1e-4, 0, 1e-3, 3e-5), (1e-4, 1e-3, 0, 3e-5), (0, 5e-3, 5e-3, 0)),
    ((0, 0, 1e-4, 1e-4), (2e-3, 0, 1e-3, 5e-4), (2e-3, 1e-3, 0, 5e-4), (2e-3, 0, 1e-4, 0)),
)
_PLACE_FLOOR = ((0.05, 0.05, 0.0), (0.0, 1.0, 0.03))


def fit_intensities(
    features: Features,
    labels: Labels,
    track: Track | None,
    settings: FitConfig,
    used: NDArray[np.bool_],
) -> tuple[MarkIntensity, ...]:
    """From the `used` steps. An electrode with too few spikes is left out."""
    steps = labels.step_of(features.spike_times)
    used = used & labels.recorded
    running, bursting = labels.running & used, labels.in_event & used
    resting = used & ~bursting & ~(labels.speed_cm_s > settings.run_speed_cm_s)
    bins = track.n_bins if track else 0
    kernel = (
        np.exp(-0.5 * (track.distances_cm / settings.position_bandwidth_cm) ** 2)
        if track
        else np.zeros((0, 0))
    )
    occupancy_s = np.bincount(labels.bin[running], minlength=bins) @ kernel / labels.rate_hz
    intensities = []
    for electrode in np.unique(features.spike_electrodes):
        own = np.flatnonzero((features.spike_electrodes == electrode) & used[steps])
        marks = features.spike_marks[own].astype(np.float64)
        dimensions = np.flatnonzero(2 * np.isfinite(marks).sum(0) > len(marks))
        whole = np.isfinite(marks[:, dimensions]).all(1)
        if whole.sum() < FEWEST_SPIKES or not len(dimensions):
            continue
        at = steps[own[whole]]
        mixture = compress(
            marks[whole][:, dimensions] / settings.mark_bandwidth_uv, settings.mark_components
        )
        size = len(mixture.centres)

        def rate(
            when: NDArray[np.bool_], default: NDArray[np.float64] | float, prior_s: float
        ) -> NDArray[np.float64]:
            count = np.bincount(mixture.members[when[at]], minlength=size)  # noqa: B023
            return (count + default * prior_s) / (labels.seconds(when) + prior_s)

        overall = rate(used, 0.0, 0.0)
        mean = rate(running, overall, _PLACE_PRIOR_S)
        ran = running[at]
        placed = sparse.coo_array(
            (np.ones(ran.sum()), (mixture.members[ran], labels.bin[at[ran]])), (size, bins)
        )
        places = (placed @ kernel + mean[:, None] * _PLACE_PRIOR_S) / (occupancy_s + _PLACE_PRIOR_S)
        mean = places.mean(1) if bins else mean
        rest = rate(resting, overall, _REST_PRIOR_S)
        burst = rate(bursting, rest + _DEFAULT_BURST_GAIN * mean, _BURST_PRIOR_S)
        intensities.append(
            MarkIntensity(
                int(electrode),
                tuple(map(int, dimensions)),
                np.eye(len(dimensions)) / settings.mark_bandwidth_uv,
                mixture.centres,
                mixture.variances,
                np.column_stack([places, mean, rest, burst]).astype(np.float32),
            )
        )
    return tuple(intensities)


def spike_model(
    intensities: tuple[MarkIntensity, ...],
    features: Features,
    labels: Labels,
    settings: FitConfig,
    walk_sd_cm: float,
) -> SpikeModel:
    drifts = (settings.dynamics or ("drift" if settings.design == "robust" else "walk")) == "drift"
    speeds_cm_s = tuple(100 * speed for speed in settings.speeds_m_s) if drifts else ()
    limits = _flood_limits(features, labels, len(intensities))
    if settings.design == "published":
        anywhere = tuple(
            replace(i, rates=i.rates[:, [*range(i.rates.shape[1] - 3), -3, -3, -3]])
            for i in intensities
        )
        published = SpikeModel.published(anywhere, walk_sd_cm)
        return replace(published, speeds_cm_s=speeds_cm_s, unfamiliar_hz=1e-6, **limits)

    entry, changes = np.array(_ENTRY), np.array(_CHANGES)
    if intensities[0].rates.shape[1] == 3:
        entry[1, 3] += entry[1, 0]
        entry[:, 0] = changes[:, :, 0] = changes[0, :, 3] = 0
    changes += np.eye(4) * (1 - changes.sum(2, keepdims=True))
    return SpikeModel(
        _with_shared_bursts(intensities),
        place_floor=np.array(_PLACE_FLOOR),
        entry=entry / entry.sum(1, keepdims=True),
        changes=changes,
        walk_sd_cm=np.array([ROAMING_WALK_CM / np.sqrt(labels.rate_hz), walk_sd_cm]),
        replay_bursts=True,
        speeds_cm_s=speeds_cm_s,
        unfamiliar_hz=_UNFAMILIAR_HZ,
        weight=_WEIGHT,
        **limits,
    )


def _flood_limits(features: Features, labels: Labels, electrodes: int) -> dict[str, Any]:
    """The fields of a `SpikeModel` that say how dense real spiking gets.

    One electrode's rate and the spikes in a step are limited, and so measured, outside events.
    """
    steps = labels.step_of(features.spike_times)

    def rate_hz(steps: NDArray[np.int64], window_s: float) -> NDArray[np.float64]:
        counts = np.bincount(steps, minlength=len(labels.time))
        return smoothed(np.multiply(counts, labels.rate_hz), window_s, labels.rate_hz)

    calm = ~ndimage.maximum_filter1d(labels.in_event, 2 * round(0.05 * labels.rate_hz) + 1)
    own = (steps[features.spike_electrodes == one] for one in np.unique(features.spike_electrodes))
    return {
        "flood_hz": float(max(2 * rate_hz(steps, FLOOD_WINDOW_S).max(), 300.0 * electrodes, 3000)),
        "busiest_electrode_hz": max(
            float(rate_hz(at, ELECTRODE_WINDOW_S)[calm].max(initial=0)) for at in own
        ),
        "busiest_step": int(np.bincount(steps[calm[steps]]).max(initial=0)),
    }


def _with_shared_bursts(intensities: tuple[MarkIntensity, ...]) -> tuple[MarkIntensity, ...]:
    """Give every mark some of the population's gain: a cell seen in no burst may yet join."""
    mean, rest, burst = np.sum([intensity.ground_rate[-3:] for intensity in intensities], 0)
    gain = max((burst - rest) / mean, 1.0)
    shared = []
    for intensity in intensities:
        rates = intensity.rates.copy()
        mean, rest, burst = rates[:, -3:].T
        rates[:, -1] = (1 - _SHARED_GAIN) * burst + _SHARED_GAIN * (rest + gain * mean)
        shared.append(replace(intensity, rates=rates))
    return tuple(shared)
