"""The study's figures."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from oe_replay_plugin._model import paper_parameters as paper

from .experiments import Findings
from .methods import FALSE_PER_MINUTE, METHODS

DPI = 90
_COLOURS = {
    "joint": "black",
    "lfp": "#56B4E9",
    "spikes": "#CC79A7",
    "two-window": "#D55E00",
    "zscore": "#0072B2",
    "bandpass": "#E69F00",
    "burst": "#009E73",
}
_TRUE = {"color": "#D55E00", "linewidth": 1, "label": "Truth"}
_SETTINGS = {
    "published": "Published settings",
    "tuned": f"Tuned for {FALSE_PER_MINUTE:g} false events a minute",
}


def _grid(rows: int, columns: int, size: tuple[float, float], **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(size, layout="constrained")
    axes = figure.subplots(rows, columns, **sharing)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _line(method: str) -> dict[str, Any]:
    style = "--" if method in ("lfp", "spikes") else "-"
    return {"color": _COLOURS[method], "label": METHODS[method].label, "ls": style, "marker": "."}


def miss_rates(findings: Findings) -> Figure:
    figure, axes = _grid(3, 2, (9.5, 8.5), sharex="col", sharey="row")
    table = findings.tables["sweeps"].eval("missed = 100 * miss_rate")
    labels = {"lfp_noise_sd": "LFP noise SD (µV)", "mark_sd": "Mark SD (µV)"}
    shown = [(settings, "missed", "Events missed (%)") for settings in _SETTINGS]
    shown.append(("tuned", "false_per_minute", "False events a minute, as judged"))
    for row, (settings, column, meaning) in zip(axes, shown, strict=True):
        for panel, (swept, label) in zip(row, labels.items(), strict=True):
            chosen = table[(table.settings == settings) & (table.swept == swept)]
            for method, line in chosen.groupby("method", sort=False):
                panel.plot(line.level, line[column], **_line(method))
            panel.set(title=_SETTINGS[settings], xlabel=label, xticks=chosen.level.unique())
        row[0].set_ylabel(meaning)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def delays(findings: Findings) -> Figure:
    figure, axes = _grid(2, 4, (10.5, 5.2), sharex="row", sharey="row")
    shown = (("published", "onset", (-40, 60)), ("tuned", "trigger", (-10, 140)))
    for row, (settings, moment, limits_ms) in zip(axes, shown, strict=True):
        for panel, method in zip(row, ("joint", "two-window", "zscore", "burst"), strict=True):
            values_ms = getattr(findings.tallies[method, settings], f"{moment}_delays_ms")
            edges_ms = np.arange(limits_ms[0], limits_ms[1] + 3, 2) - 1 / 3  # between two steps
            panel.hist(np.clip(values_ms, *limits_ms), edges_ms, color=_COLOURS[method])
            panel.axvline(0, color="grey", linewidth=0.5)
            median = f", median {np.median(values_ms):.1f} ms" if len(values_ms) else ""
            panel.set_title(f"{METHODS[method].label}\n{len(values_ms)} hits{median}", size=10)
            panel.set_xlabel(f"True start to {moment} (ms)")
        row[0].set_ylabel(f"Events, {settings} settings")
    figure.supxlabel("The outermost bars hold all that lies beyond them.", size=9)
    return figure


def filter_and_smoother(findings: Findings) -> Figure:
    figure, axes = _grid(4, 2, (10, 7.5), sharex=True)
    example = findings.example
    origin_s = example["filter_time"][example["replay"].argmax()]
    time_ms, spikes_ms = (1000 * (example[k] - origin_s) for k in ("filter_time", "spike_times"))
    axes[0, 0].plot(spikes_ms, example["spike_electrodes"], "|", color="black")
    axes[0, 0].set(title="Spikes", ylabel="Tetrode", ylim=(-0.5, paper.TETRODES - 0.5))
    axes[0, 1].plot(time_ms, example["lfp"], linewidth=0.8)
    axes[0, 1].set(title="LFP, two channels", ylabel="µV")
    for (chance, place, wave), name, index in zip(
        axes[1:].T, ("filter", "smoother"), (2, 3), strict=True
    ):
        chance.plot(time_ms, example["replay"], **_TRUE)
        chance.plot(time_ms, example[f"{name}_p_replay"], "k", linewidth=1, label="Estimate")
        chance.set(title=name.capitalize(), ylabel="P(replay)")
        extent = (time_ms[0], time_ms[-1], 0, paper.TRACK_LENGTH_CM)
        image = {"origin": "lower", "aspect": "auto", "cmap": "Greys", "vmin": 0, "vmax": 0.2}
        place.imshow(example[f"{name}_posterior"].T, extent=extent, **image)
        place.plot(time_ms, example["represented_cm"], **_TRUE | {"linewidth": 0.6})
        place.set_ylabel("Position (cm)")
        wave.plot(time_ms, example["oscillators"][:, index, 0], **_TRUE)
        wave.plot(time_ms, example["filter_oscillators"][:, index, 0], "k", linewidth=0.8)
        outside, inside = (regime.frequency_hz[index] for regime in paper.REGIMES)
        wave.set_title(f"Filter, oscillator {index + 1}: {outside:g} Hz, in replay {inside:g} Hz")
        wave.set(xlabel="Time from the true start (ms)", ylabel="µV")
    axes[1, 1].legend(loc="center", frameon=False)
    return figure


def methods(findings: Findings) -> Figure:
    figure, axes = _grid(1, 3, (10.5, 4), sharey=True)
    table = findings.tables["methods"].eval("missed = 100 * miss_rate")
    columns = {
        "missed": "Events missed (%)",
        "false_per_minute": "False events a minute",
        "median_trigger_ms": "True start to trigger, median (ms)",
    }
    for panel, (column, label) in zip(axes, columns.items(), strict=True):
        for offset, settings, colour in zip((-0.2, 0.2), _SETTINGS, ("0.75", "0.2"), strict=True):
            values = table[table.settings == settings][column]
            places = np.arange(len(values)) + offset
            bars = panel.barh(places, values, 0.4, color=colour, label=_SETTINGS[settings])
            panel.bar_label(bars, fmt="%.1f", padding=2, size=8)
        panel.set_xlabel(label)
        panel.margins(x=0.12)
    axes[0].set_yticks(range(len(METHODS)), [method.label for method in METHODS.values()])
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def particles(findings: Findings) -> Figure:
    figure, axes = _grid(1, 2, (9, 3.4), sharex=True)
    table = findings.tables["particles"]
    columns = {"brier": "Brier score of P(replay)", "step_us": "CPU time of a step (µs)"}
    counts = table.particles.unique()
    for panel, (column, label) in zip(axes, columns.items(), strict=True):
        for method, line in table.groupby("method", sort=False):
            panel.semilogx(line.particles, line[column], **_line(method))
        panel.set(xlabel="Particles", ylabel=label, ylim=(0, 1.1 * table[column].max()))
        panel.set_xticks(counts, counts)
    axes[1].legend(frameon=False)
    return figure


FIGURES: dict[str, Callable[[Findings], Figure]] = {
    f"study_{draw.__name__}.png": draw
    for draw in (methods, miss_rates, delays, filter_and_smoother, particles)
}
