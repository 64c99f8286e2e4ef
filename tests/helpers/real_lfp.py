"""The real LFP of shared/data, real ripples to plant in it, and artefacts to lay over it."""

import functools

import numpy as np
import pytest
from scipy import signal

from oe_replay_plugin._fitting import labels
from oe_replay_plugin._fitting.lfp.offline_ripples import offline_ripples, runs
from oe_replay_plugin._recordings import open_recording
from tests.helpers.paths import DATA

FOLDER = DATA
RATE_HZ = 1500
RIPPLE_LENGTH = 150
_FILES = {"noisy": ("noisy-lfp/sample_data_2.npy", 1000), "theta": ("theta-lfp/ca1.npy", 1250)}

needs_lfp = pytest.mark.skipif(not FOLDER.is_dir(), reason=f"{FOLDER} is absent")


def band_pass(values, low_hz, high_hz):
    sections = signal.butter(4, (low_hz, high_hz), "bandpass", fs=RATE_HZ, output="sos")
    return signal.sosfiltfilt(sections, values, axis=0)


@functools.cache
def background(name):
    """ "noisy" (150 s) or "theta" (60 s) at 1500 Hz, scaled to a ripple-band noise of 10 µV."""
    path, rate_hz = _FILES[name]
    lfp = signal.resample_poly(
        np.load(FOLDER / path).astype(float), RATE_HZ, rate_hz, window=("kaiser", 10)
    )
    return 10 * lfp / (np.median(abs(band_pass(lfp, 150, 250))) / 0.6745)


def without_bursts(lfp):
    """The stretches between bouts of broadband noise, each faded in and out, end to end."""
    calm = runs(~labels.artefacts(lfp[:, None], RATE_HZ, (150, 250)))
    pieces = [lfp[first:stop] for first, stop in calm if stop - first > 2 * RATE_HZ]
    return np.concatenate([p * signal.windows.tukey(len(p), 150 / len(p)) for p in pieces])


def looped(lfp, samples):
    """Forwards and backwards, so that there is no step where it repeats."""
    return np.pad(lfp, (0, max(samples - len(lfp), 0)), "reflect")[:samples]


def half_of(lfp, half, seconds, channels):
    """(samples, channels) from one half of a recording, looped. Each channel starts later in it."""
    own, samples = np.array_split(lfp, 2)[half], round(seconds * RATE_HZ)
    return np.column_stack([looped(own[c * len(own) // 8 :], samples) for c in range(channels)])


def ripples():
    """(ripples, 150, 2): 100 ms of the clear ripples of E13 and E15, 100-300 Hz, peaking at 1."""
    return sharp_wave_ripples()[..., :2]


@functools.cache
def sharp_wave_ripples():
    """(ripples, 150, 3): `ripples`, and on the same scale their sharp waves in E6."""
    recording = open_recording(FOLDER / "wideband-ripples")
    raw = np.nan_to_num(recording.read(0, recording.sample_count).T)
    wide = signal.resample_poly(raw, RATE_HZ, 32_000)
    lfp = band_pass(wide[:, 1:], 100, 300)
    power = np.convolve((lfp**2).sum(1), np.hanning(60), "same")
    found = np.round(offline_ripples(lfp, RATE_HZ)[:, :2] * RATE_HZ).astype(int)
    centres = [first + power[first:last].argmax() for first, last in found]
    half, taper = RIPPLE_LENGTH // 2, signal.windows.tukey(RIPPLE_LENGTH, 0.4)[:, None]
    both = np.column_stack([lfp, band_pass(wide[:, 0], 1, 50)])
    cut = [both[c - half : c + half] * taper for c in centres if half <= c < len(lfp) - half]
    return np.array([ripple / abs(ripple[:, :2]).max() for ripple in cut])


def plant(lfp, times_s, peaks_uv, shapes, rng):
    """A copy of lfp (samples, channels) with one of these ripples starting at each time."""
    planted = lfp.copy()
    for time_s, peak_uv in zip(times_s, peaks_uv, strict=True):
        first = round(time_s * RATE_HZ)
        planted[first : first + RIPPLE_LENGTH] += peak_uv * rng.choice(shapes)[:, : lfp.shape[1]]
    return planted


def artefacts(samples, channels, seed=0):
    """Made-up artefacts by name, each (samples, channels) in µV, from the second second on."""
    rng, time_s = np.random.default_rng(seed), np.arange(samples) / RATE_HZ
    gains, begun = rng.uniform(0.85, 1.15, channels), time_s > 1

    def noise(low_hz, high_hz):
        values = band_pass(rng.normal(size=samples), low_hz, high_hz)
        return values / values.std()

    chews = np.sin(2 * np.pi * 5 * time_s).clip(0) ** 2 * (time_s % 10 < 2) * begun
    knocks = np.zeros(samples)
    knocks[RATE_HZ :: 3 * RATE_HZ] = rng.uniform(200, 1500, len(knocks[RATE_HZ :: 3 * RATE_HZ]))
    mains = sum(
        size * np.sin(2 * np.pi * 59.98 * n * time_s) for n, size in ((1, 150), (3, 30), (5, 15))
    )
    common = {
        "mains hum": mains,
        "chewing": 100 * chews * noise(60, 600),
        "faint chewing": 25 * chews * noise(60, 600),
        "sharp bumps": signal.lfilter([1], [1, -0.97], knocks),
        "round bumps": np.convolve(knocks, signal.windows.gaussian(41, 2.5), "same"),
    }
    spikes = np.zeros((samples, channels))
    starts = rng.integers(RATE_HZ, samples - 50, samples // 300)
    wires = rng.integers(0, channels, len(starts))
    for place in range(3):  # every spike, a second in a third of them, and a third in a fifth
        some = slice(len(starts) // (1 + 2 * place))
        spikes[(starts + place * rng.integers(6, 12, len(starts)))[some], wires[some]] = (
            -100 * 0.8**place
        )
    bleed = signal.lfilter([0.5, 1, -0.3, -0.2], 1, spikes, axis=0)
    return {name: np.outer(trace, gains) for name, trace in common.items()} | {
        "spike bleed-through": bleed
    }
