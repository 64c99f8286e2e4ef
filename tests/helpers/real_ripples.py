"""Real ripples planted in quiet real LFP, and a model of them."""

import functools

import numpy as np

from oe_replay_plugin._features import Features
from oe_replay_plugin._pipeline import Decoder
from tests.helpers import real_lfp
from tests.helpers.models import shared_fit
from tests.helpers.real_lfp import RATE_HZ, background


def quiet_lfp(first_s, seconds):
    """Two channels, from stretches of the noisy recording that have no bursts."""
    starts = (round(start_s * RATE_HZ) for start_s in (35 + first_s, 72 + first_s))
    return np.column_stack([background("noisy")[start:][: seconds * RATE_HZ] for start in starts])


def with_ripples(lfp, half, peaks_uv=(100, 160)):
    rng = np.random.default_rng(half)
    starts_s = np.arange(1.5, len(lfp) / RATE_HZ - 1, 0.7)
    planted = real_lfp.plant(
        lfp, starts_s, rng.choice(peaks_uv, len(starts_s)), real_lfp.ripples()[half::2], rng
    )
    return planted, np.column_stack([starts_s, starts_s + real_lfp.RIPPLE_LENGTH / RATE_HZ])


@functools.cache
def model(coherent=True):
    """The two real channels' ripples are nearly alike. Otherwise each gets other ripples."""
    lfp = with_ripples(quiet_lfp(0, 14), 0)[0]
    if not coherent:
        lfp[:, 1] = with_ripples(quiet_lfp(0, 14), 1)[0][:, 1]
    return shared_fit(Features(lfp))


def events(model, lfp, rate_hz=RATE_HZ):
    found = Decoder(model).process(Features(lfp, rate_hz)).events
    return np.column_stack([found["trigger_s"], found["end_s"]])


def held_out(seconds):
    return np.column_stack([real_lfp.looped(one, seconds * RATE_HZ) for one in quiet_lfp(14, 15).T])
