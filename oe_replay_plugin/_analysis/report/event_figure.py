"""One event as the paper draws it: spikes, ripple band, probability and posterior."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from scipy import signal

from .drawing import BLUE, GREEN, GREY, INK, ORANGE, as_map, on_even_axis
from .subject import Subject
from .traces import Signals

_LEAST_FILTERED_STEPS = 30


def draw_event(figure: Any, subject: Subject, event: int) -> None:
    """Into a figure or a subfigure. A signal that the run lacks gets no panel."""
    assert subject.findings and subject.traces
    findings, window = subject.findings, subject.traces.windows[event]
    row = findings.events[findings.events["event"] == event].iloc[0]
    track = subject.model.track if subject.model else None
    has_spikes = any(len(other.spikes) for other in subject.traces.windows.values())
    heights = {
        "spikes": 1.0 * has_spikes,
        "ripple": 1.0 * bool(window.lfp.size),
        "p": 0.8 * np.isfinite(window.p_replay).any(),
        "posterior": 1.7 * bool(window.posterior.size and len(subject.bins_cm)),
    }
    heights = {name: height for name, height in heights.items() if height} or {"p": 1.0}
    axes = figure.subplot_mosaic([[name] for name in heights], height_ratios=[*heights.values()])
    first = next(iter(axes.values()))

    def ms(times_s: Any) -> Any:
        return 1000 * (times_s - row["onset_s"])

    time_ms = ms(window.time)
    if "spikes" in axes:
        rows = np.concatenate([other.spikes[:, 1] for other in subject.traces.windows.values()])
        config = findings.config  # a features file has its own numbers
        raw = bool(config.channels.electrodes or config.probe.sites)
        level = window.spikes[:, 1] + raw
        axes["spikes"].vlines(ms(window.spikes[:, 0]), level - 0.4, level + 0.4, INK, lw=0.8)
        axes["spikes"].set(ylabel="Electrode", ylim=(rows.min() + raw - 1, rows.max() + raw + 1))
        axes["spikes"].set_yticks(np.unique([rows.min(), rows.max()]) + raw)
    if "ripple" in axes:
        band = _strongest_band(window, findings.config.lfp.ripple_band_hz)
        axes["ripple"].plot(time_ms, band, color=INK, lw=0.7)
        axes["ripple"].set_ylabel("Ripple (µV)")
    if "p" in axes:
        axes["p"].plot(time_ms, window.p_smoothed, color=GREY)
        axes["p"].plot(time_ms, window.p_replay, color=BLUE, lw=1.3)
        axes["p"].set(ylabel="P(replay)", ylim=(-0.06, 1.06), yticks=[0, 1])
    if "posterior" in axes and track and track.is_grid:
        during = (time_ms >= 0) & (window.time <= row["end_s"])
        image, place = as_map(track.cells, track.cell_cm, window.posterior[during].sum(0))
        panel = axes.pop("posterior")
        panel.imshow(image, cmap="Blues", vmin=0, **place)
        panel.set(xlabel="x (cm)", ylabel="y (cm)", facecolor="#e3e6ea")
    elif "posterior" in axes:
        _draw_posterior(axes["posterior"], time_ms, window, subject.bins_cm)

    stimuli = findings.stimuli
    sent = None if stimuli is None else stimuli[stimuli["outcome"] == "sent"]["time_s"]
    for name, panel in axes.items():
        if name != "posterior":
            panel.axvspan(0, ms(row["end_s"]), color=BLUE, alpha=0.09, lw=0)
        for time_s in () if sent is None else sent[sent.between(*window.time[[0, -1]])]:
            panel.axvline(ms(time_s), color=ORANGE, lw=0.9)
        panel.set_xlim(time_ms[0], time_ms[-1] + 1e-3)
        panel.xaxis.set_major_locator(MaxNLocator(6))
        panel.tick_params(labelbottom=False)
    if axes and subject.truth is not None:
        near = (subject.truth[:, 1] >= window.time[0]) & (subject.truth[:, 0] <= window.time[-1])
        for span_ms in ms(subject.truth[near]):
            first.axvspan(*span_ms, 0.94, 1.0, color=GREEN, lw=0)
    for panel in list(axes.values())[-1:]:
        panel.tick_params(labelbottom=True)
        panel.set_xlabel("Time from onset (ms)")
    first.set_title(f"Event {event} at {row['onset_s']:.3f} s")
    figure.align_ylabels(list(axes.values()))


def _strongest_band(window: Signals, band_hz: tuple[float, float]) -> NDArray[np.float64]:
    """(steps,) the channel with most power in the band, filtered with no delay."""
    known = np.isfinite(window.lfp)
    rate_hz = (len(known) - 1) / max(np.ptp(window.time), 1e-9)
    if known.sum(0).max() < _LEAST_FILTERED_STEPS or band_hz[1] >= rate_hz / 2:
        return window.time * np.nan
    sections = signal.butter(3, band_hz, "bandpass", fs=rate_hz, output="sos")
    bands = [
        np.where(
            there,
            signal.sosfiltfilt(sections, np.interp(window.time, window.time[there], lfp[there])),
            np.nan,
        )
        for lfp, there in zip(window.lfp.T, known.T, strict=True)
        if there.any()
    ]
    return max(bands, key=lambda band: np.nansum(band**2))


def _draw_posterior(
    panel: Any, time_ms: NDArray[np.float64], window: Signals, bins_cm: NDArray[np.float64]
) -> None:
    # Outside an event the posterior is one bin, the animal's, and would set the scale.
    peaks = window.posterior[window.p_replay >= 0.9 * window.p_replay.max()].max(1)
    image, limits_cm = on_even_axis(bins_cm, window.posterior)
    panel.imshow(
        image.T,
        cmap="Blues",
        vmin=0,
        vmax=max(float(np.quantile(peaks, 0.75)), 0.05),
        extent=(time_ms[0], time_ms[-1] + 1e-3, *limits_cm),
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    panel.plot(time_ms, window.animal_cm, color=INK, ls=":", lw=1.2)
    margin_cm = 0.03 * (limits_cm[1] - limits_cm[0])
    panel.set(ylabel="Position (cm)", ylim=(limits_cm[0] - margin_cm, limits_cm[1] + margin_cm))
