"""A new model for a running core, between two steps.

A swap points the fields below at those of a core that was made for the new model. All else goes on:
the guard, the event count, the lockouts, the lines. Offline, Python rebinds the fields. Live, the
kernel copies their words from an image in shared memory, and Python's view of them goes stale.
"""

import math
import operator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._control.commands import is_frozen, obey
from oe_replay_plugin._control.guard import BLANKED
from oe_replay_plugin._control.misfit import Misfit
from oe_replay_plugin._frontend.linearising import locate
from oe_replay_plugin._inference.filtering import Filter
from oe_replay_plugin._inference.likelihoods.lfp import use_channels
from oe_replay_plugin._log.journal import NUMBER, SLOT, Journal, Kind, record
from oe_replay_plugin._native.bundle import (
    Bundle,
    Ints2,
    constant,
    copy_to_memory,
    field_words,
    rebind,
)
from oe_replay_plugin._native.compiling import inner, kernel
from oe_replay_plugin._native.image import Image, make_image
from oe_replay_plugin._native.ring import oldest, release

from .core import Core

_SWAPPED = {
    "": "decoding filter misfit linear_cm model_regions",
    "tracker": "locator",
    "guard": "decoding spikes_suffice flood_hz watched",
    "events": "threshold release min_duration_s",
    "events.flood_check": "least_wait_s together electrode_hz",
    "events.traits": "tells_ripples tells_ripple_size tells_bursts tells_content content_threshold",
    "rules": "region zone regions distances_cm waiting",
}


def _fields(core: Core) -> list[tuple[Bundle, str]]:
    return [
        (operator.attrgetter(path)(core) if path else core, name)
        for path, names in _SWAPPED.items()
        for name in names.split()
    ]


def model_fields(core: Core) -> list[Any]:
    """The values that a swap replaces. It also fills `model_regions`."""
    rebind(core, "model_regions", regions_of(model_memory(core)))
    return [getattr(*field) for field in _fields(core)]


def model_memory(core: Core) -> list[NDArray[np.uint8]]:
    """That part of `core.memory()` which a swap replaces."""
    parts: list[NDArray[np.uint8]] = []
    for value in (getattr(*field) for field in _fields(core)):
        if isinstance(value, Bundle):
            parts += value.memory()
        elif isinstance(value, np.ndarray) and value.flags.writeable:
            parts.append(value.reshape(-1).view(np.uint8))
    return [part for part in parts if len(part)]


def regions_of(parts: list[NDArray[Any]]) -> Ints2:
    """(parts, 2) the address and the bytes of each."""
    pairs = [(part.ctypes.data, part.nbytes) for part in parts]
    return constant(np.reshape(pairs, (-1, 2)), np.int64)


def swap_targets(core: Core) -> Ints2:
    """Where the words at the head of an image go."""
    return regions_of([field_words(*field) for field in _fields(core)])


def model_image(core: Core) -> Image:
    """For another process's core to take over."""
    model_fields(core)
    return make_image(_fields(core), [core.model_regions])


def bind(core: Core, values: list[Any]) -> None:
    """Set the fields to the `model_fields` of some core."""
    for field, value in zip(_fields(core), values, strict=True):
        rebind(*field, value)


def swap(core: Core, new: Core) -> None:
    """Go on with the model that `new` was made for."""
    before = core.filter, core.misfit
    bind(core, model_fields(new))
    _carry_over(core, *before)


@kernel
def between_events(core: Core) -> bool:
    """Whether a swap would disturb no event, and none that may be beginning."""
    events = core.events
    return not (events.begun or core.p_replay >= events.release or core.guard.status & BLANKED)


@inner
def _carry_checks(new: Misfit, old: Misfit) -> None:
    """A check that fails must go on failing until the new model has shown that it fits."""
    new.counted, new.rest_s = old.counted, old.rest_s
    new.event_hz, new.running_event_hz = old.event_hz, old.running_event_hz
    if new.checks_place and old.checks_place:
        new.place_score = min(new.place_score, old.place_score)
    for lane in range(min(len(new.lfp_usual), len(old.lfp_usual))):
        for part in range(new.lfp_usual.shape[1]):
            if new.lfp_usual[lane, part] == old.lfp_usual[lane, part]:
                new.lfp_offsets[lane, part] = old.lfp_offsets[lane, part]


@kernel
def _carry_over(core: Core, filter: Filter, misfit: Misfit) -> None:
    """The new filter starts from the background, as at Play, but keeps what is true of today."""
    new, tracker, time_s = core.filter, core.tracker, core.observation.time_s
    same = new.has_bursts and filter.has_bursts
    for electrode in range(len(new.likelihood.size)):
        same &= (new.likelihood.size[electrode] > 0) == (filter.likelihood.size[electrode] > 0)
    if same:
        to, old = new.bursts, filter.bursts
        to.stage_hz, to.rate_hz, to.stillness = old.stage_hz, old.rate_hz, old.stillness
        to.mean_hz, to.variance, to.seen_s = old.mean_hz, old.variance, old.seen_s
    _carry_checks(core.misfit, misfit)
    if new.has_lfp:
        use_channels(new.lfp, core.guard.back_s, time_s)
    if tracker.good_s > -math.inf:
        locate(tracker.locator, time_s, tracker.good_x_cm, tracker.good_y_cm)
    obey(core.commands, core.guard, core.events, core.rules, core.linear_cm)


@inner
def take_offer(core: Core, targets: Ints2, sample: int, rate: float, journal: Journal) -> None:
    """Swap to the model that the companion offers, if there is one and the moment is right."""
    row = oldest(journal.offers)
    if row < 0 or not between_events(core):
        return
    offer, models = journal.offers.rows[row], journal.models
    slot = int(offer[0]) & 1
    if offer[2] > 0 or not is_frozen(core.commands):
        filter, misfit, offset = core.filter, core.misfit, 0
        for target in range(len(targets)):
            copy_to_memory(models.rows[slot], offset, targets[target, 0], targets[target, 1])
            offset += targets[target, 1]
        _carry_over(core, filter, misfit)
        models.counters[SLOT], models.counters[NUMBER] = 1 + slot, int(offer[1])
        record(journal, Kind.MODEL, (sample / rate, float(sample), offer[1]))
    release(journal.offers)
