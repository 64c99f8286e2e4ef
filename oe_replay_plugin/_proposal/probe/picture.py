"""A picture of a probe, with what `init` saw along each shank and what it chose."""

import io
import os
from pathlib import Path

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

from oe_replay_plugin._files import atomic

from .choosing import ProbeView

_MAKER = "oe-replay probe picture"
_SPAN = "#F0E442"
_ROLES = {
    "outside the brain": ("#c9ced4", "s", 9),
    "dead": ("#000000", "x", 30),
    "LFP": ("#0072B2", "o", 45),
    "radiatum": ("#D55E00", "D", 40),
}


def draw_probe(view: ProbeView) -> Figure:
    """The sites on the left. Beside them, by depth, each shank's ripples, spikes and sharp wave."""
    sites, survey, probe = view.sites, view.survey, view.config.probe
    figure = Figure(figsize=(9, 6), layout="constrained")
    plan, *profiles = figure.subplots(1, 4, sharey=True, width_ratios=(1.5, 1, 1, 1))
    figure.suptitle(probe.name or "The probe", parse_math=False)
    plan.scatter(sites.x_um, sites.y_um, 7, "#5b6672", marker="s", linewidths=0)
    for role, (colour, marker, size) in _ROLES.items():
        if (own := view.roles[role]).any():
            plan.scatter(sites.x_um[own], sites.y_um[own], size, colour, marker=marker, label=role)
    for number, (shank, low, high) in enumerate(probe.spans_um):
        x_um = sites.x_um[sites.shanks == shank]
        label = None if number else "span to detect on"
        across_um = x_um.min() - 25, x_um.max() + 25
        plan.fill_between(across_um, low, high, color=_SPAN, alpha=0.6, zorder=0, label=label)
        for axes in profiles:
            axes.axhspan(low, high, color=_SPAN, alpha=0.4 / len(probe.spans_um), linewidth=0)
    plan.set(xlabel="x (µm)", ylabel="y, up the shank (µm)")
    plan.set_xlim(sites.x_um.min() - 80, sites.x_um.max() + 80)
    shanks, live = np.unique(sites.shanks), ~view.roles["dead"]
    shown = {
        "Ripple power (µV²)": survey.ripple_uv2,
        "Spikes a second": survey.spikes_hz,
        "Sharp wave (µV)": view.sharp_waves_uv,
    }
    for axes, (name, values) in zip(profiles, shown.items(), strict=True):
        for shank in shanks:
            own = live & (sites.shanks == shank)
            depths_um, level = np.unique(sites.y_um[own], return_inverse=True)
            label = f"shank {shank}" if len(shanks) > 1 and axes is profiles[0] else None
            means = np.bincount(level, values[own]) / np.bincount(level)
            axes.plot(means, depths_um, linewidth=1, label=label)
        axes.set_xlabel(name)
    if any(axes.get_legend_handles_labels()[0] for axes in figure.axes):
        figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def write_probe_picture(view: ProbeView, path: Path, force: bool) -> str:
    """A line that says where it is, or why not. Only `force` replaces a file that is not one."""
    try:
        if os.path.lexists(path) and not (force or _is_ours(path)):
            return f"Warning: The probe was not drawn, because {path} exists. Add --force."
        with style.context("default"):
            draw_probe(view).savefig(
                image := io.BytesIO(), format="png", dpi=110, metadata={"Software": _MAKER}
            )
        with atomic(path) as scratch:
            scratch.write_bytes(image.getvalue())
    except OSError as error:
        return f"Warning: The probe's picture could not be written to {path} ({error})."
    return f"Wrote {path}, a picture of the probe."


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _MAKER.encode() in file.read(512)
