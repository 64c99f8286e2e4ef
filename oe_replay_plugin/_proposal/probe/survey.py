"""What pieces from all over a recording show at each of a probe's sites."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from oe_replay_plugin._config import Config
from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._fitting.extraction import referenced_band
from oe_replay_plugin._progress import progress_bar
from oe_replay_plugin._recordings.base import Recording

SPIKE_SD = 6.0
_MOST_PIECES, _MOST_SPIKE_PIECES = 60, 15  # of a second
_SLOW_BAND_HZ = (2.0, 40.0)
_TIMES_MEDIAN, _SMOOTHING_S, _LEAST_RIPPLE_S = 3.0, 0.015, 0.015
_LARGE_SD, _SHARED_SD = 10.0, 4.0


@dataclass(frozen=True)
class Survey:
    """Arrays have the sites first, in the order of `probe.sites`.

    Attributes:
        flat, lfp_flat: whether its channel is dead or railed, and whether its LFP's is.
        noise_uv, spikes_hz: in the referenced spike band; 0 in a stream that has none.
        partners: (large spikes, 2) the sites on which each is largest, and next largest.
        lfp, slow, in_ripple: (sites, pieces, steps) the unfiltered LFP, its slow waves, and
            whether the site has a ripple.
        ripple_uv2: the ripple band's power in its ripples, over the whole time.
    """

    seconds: float
    rate_hz: float
    flat: NDArray[np.bool_]
    lfp_flat: NDArray[np.bool_]
    noise_uv: NDArray[np.float64]
    spikes_hz: NDArray[np.float64]
    partners: NDArray[np.int64]
    lfp: NDArray[np.float32]
    slow: NDArray[np.float32]
    in_ripple: NDArray[np.bool_]
    ripple_uv2: NDArray[np.float64]

    def ripple_count(self, site: int) -> int:
        return int((np.diff(self.in_ripple[site].astype(int), prepend=0) > 0).sum())


def take_survey(
    recording: Recording, config: Config, rows: list[int], lfp_rows: list[int], progress: bool
) -> Survey:
    """`rows` has each site's channel, and `lfp_rows` the channel that has its LFP."""
    rate, offsets = recording.sample_rate, np.array(config.probe.sample_offsets or [0] * len(rows))
    step = max(1, round(rate / config.lfp.rate_hz))
    length = min(round(rate), recording.sample_count) // step * step
    pieces = min(_MOST_PIECES, recording.sample_count // length)
    every = -(-pieces // _MOST_SPIKE_PIECES)
    lfp: list[NDArray[np.float32]] = []
    partners: list[NDArray[np.int64]] = [np.zeros((0, 2), np.int64)]
    sizes, spiking = [], []
    with progress_bar("Reading the probe", pieces, progress) as bar:
        for start in np.linspace(0, recording.sample_count - length, pieces).astype(int):
            bar.update()
            data = recording.read(start, start + length)
            steps = data.reshape(len(data), -1, step) @ np.full(step, 1 / step, np.float32)
            if not np.isfinite(steps[rows + lfp_rows]).all():
                continue
            if len(lfp) % every == 0:
                sizes.append(data[:, ::7].std(1) / recording.bit_volts)
                live = np.flatnonzero(sizes[-1][rows] >= 0.5)
                spiking.append(np.zeros((2, len(rows))))
                if len(live) and rate > 2 * config.spikes.band_hz[1]:
                    passed = referenced_band(
                        data[np.array(rows)[live]], offsets[live].tolist(), config, rate
                    )
                    spiking[-1][:, live], pairs = _spikes(passed, rate)
                    partners.append(live[pairs].astype(np.int64))
            lfp.append(steps[lfp_rows])
    if not lfp:
        raise ReplayError(
            f"{recording.path} has a gap in every second that was read. Give another."
        )
    flat, steps, rate_hz = np.median(sizes, 0) < 0.5, np.stack(lfp, 1), rate / step
    in_ripple, ripple_uv2 = _ripples(steps, ~flat[lfp_rows], config.lfp.ripple_band_hz, rate_hz)
    return Survey(
        seconds=len(lfp) * length / rate,
        rate_hz=rate_hz,
        flat=flat[rows],
        lfp_flat=flat[lfp_rows],
        noise_uv=np.median(spiking, 0)[0],
        spikes_hz=np.mean(spiking, 0)[1],
        partners=np.vstack(partners),
        lfp=steps,
        slow=_passed(steps, _SLOW_BAND_HZ, rate_hz),
        in_ripple=in_ripple,
        ripple_uv2=ripple_uv2,
    )


def _passed(lfp: NDArray[np.float32], band_hz: tuple[float, float], rate_hz: float) -> NDArray:
    """One site at a time, which bounds the memory."""
    sections = signal.butter(2, band_hz, "bandpass", fs=rate_hz, output="sos")
    return np.array([signal.sosfiltfilt(sections, site).astype(np.float32) for site in lfp])


def _spikes(passed: NDArray[np.float32], rate: float) -> tuple[NDArray, NDArray[np.int64]]:
    """(2, sites) the noise and the rate of spikes, and `Survey.partners`, from (sites, samples)."""
    noise_uv = np.maximum(np.median(abs(passed[:, ::5]), 1) / 0.6745, 1e-3)
    passed /= -noise_uv[:, None]
    above = passed > SPIKE_SD
    spikes_hz = (above[:, 1:] & ~above[:, :-1]).sum(1) * rate / passed.shape[1]
    times = signal.find_peaks(passed.max(0), _LARGE_SD, distance=max(1, rate / 1000))[0]
    pairs = np.argsort(-passed[:, times], 0)[[0, min(1, len(passed) - 1)]].T
    return np.array([noise_uv, spikes_hz]), pairs[passed[pairs[:, 1], times] > _SHARED_SD]


def _ripples(
    lfp: NDArray[np.float32], live: NDArray[np.bool_], band_hz: tuple[float, float], rate_hz: float
) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """What most sites share is no ripple but muscle noise, so it is taken away first."""
    band = _passed(lfp, band_hz, rate_hz)
    if live.sum() >= 16:
        some = np.flatnonzero(live)
        band -= np.median(band[some[:: len(some) // 48 + 1]], 0)
    power = ndimage.uniform_filter1d(np.square(band, out=band), round(_SMOOTHING_S * rate_hz))
    usual = np.median(power[:, :, ::5], (1, 2), keepdims=True)
    high = (power > _TIMES_MEDIAN**2 * usual) & live[:, None, None]
    least = round(_LEAST_RIPPLE_S * rate_hz) | 1
    in_ripple = ndimage.maximum_filter1d(ndimage.minimum_filter1d(high, least), least)
    return in_ripple, (power * in_ripple).mean((1, 2), np.float64)
