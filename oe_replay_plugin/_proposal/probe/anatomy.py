"""From a survey of the sites to where they are: broken, outside the brain, or at the layer."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .survey import Survey

_LOUD, _SILENT = 4.0, 0.25  # times the median site's noise
_QUIET_LFP, _QUIET_HZ, _GRADIENT_UM, _LEAST_OUTSIDE_UM = 0.2, 0.5, 40.0, 100.0
_SMOOTHING_UM, _HALF_SPAN_UM, _MOST_HALF_SPAN_UM, _EDGE_SHARE = 25.0, 120.0, 300.0, 0.2
_FEWEST_RIPPLES, _LEAST_SHARE_OF_BEST = 2, 0.1
_RADIATUM_UM, _LEAST_SHARP_WAVE_UV = (80.0, 450.0), 30.0
_FEWEST_PARTNERS = 30


@dataclass(frozen=True)
class Sites:
    """(sites,) each."""

    shanks: NDArray[np.int64]
    x_um: NDArray[np.float64]
    y_um: NDArray[np.float64]


@dataclass(frozen=True)
class Layer:
    """The cell layer on one shank. `sites` are those in its span, by falling ripple power."""

    shank: int
    middle_um: float
    span_um: tuple[float, float]
    sites: tuple[int, ...]
    strength: float


def broken_sites(survey: Survey) -> dict[int, str]:
    """What is wrong with each."""
    broken = dict.fromkeys(np.flatnonzero(survey.flat).tolist(), "is flat or railed")
    usual_uv = np.median(survey.noise_uv[~survey.flat]) if not survey.flat.all() else 0.0
    for site, noise_uv in enumerate(survey.noise_uv):
        if site not in broken and not _SILENT * usual_uv <= noise_uv <= _LOUD * usual_uv:
            broken[site] = f"has {noise_uv:.1f} µV of noise, where {usual_uv:.1f} is usual"
    return dict(sorted(broken.items()))


def outside_sites(survey: Survey, sites: Sites, live: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The top of a shank, as far down as it has no spikes, and an LFP that is small or uniform."""
    outside, slow = np.zeros(len(live), bool), survey.slow[:, :, ::10]
    size_uv, gradient_uv = slow.std((1, 2)), np.full(len(live), np.nan)
    for site in np.flatnonzero(live):
        others = np.flatnonzero(live & (sites.shanks == sites.shanks[site]))
        other = others[abs(sites.y_um[others] - sites.y_um[site] - _GRADIENT_UM).argmin()]
        if other != site:
            gradient_uv[site] = (slow[site] - slow[other]).std()
    if np.isnan(gradient_uv).all():
        return outside
    active = (size_uv > _QUIET_LFP * np.median(size_uv[live])) & (
        gradient_uv > _QUIET_LFP * np.nanmedian(gradient_uv)
    )
    inside = live & (active | (survey.spikes_hz > _QUIET_HZ))
    for shank in np.unique(sites.shanks):
        own = sites.shanks == shank
        surface_um = sites.y_um[own & inside].max(initial=-np.inf)
        if sites.y_um[own].max() - surface_um >= _LEAST_OUTSIDE_UM:
            outside |= own & (sites.y_um > surface_um)
    return outside


def find_layers(
    survey: Survey, sites: Sites, used: NDArray[np.bool_], ripples: bool
) -> list[Layer]:
    """The strongest first. Without `ripples`, the densest spiking stands for the layer."""
    layers = []
    for shank in np.unique(sites.shanks[used]).tolist():
        own = np.flatnonzero(used & (sites.shanks == shank))
        own = own[np.argsort(sites.y_um[own], kind="stable")]
        y_um = sites.y_um[own]
        kernel = np.exp(-0.5 * ((y_um[:, None] - y_um) / _SMOOTHING_UM) ** 2)
        power, spiking = (
            kernel @ v[own] / kernel.sum(1) for v in (survey.ripple_uv2, survey.spikes_hz)
        )
        merit = power * (1 + spiking / max(spiking.max(), 1e-9)) if ripples else spiking
        peak = int(merit.argmax())
        if not merit[peak] > 0:
            continue
        low = np.flatnonzero(merit < _EDGE_SHARE * merit[peak])
        hill = slice(low[low < peak].max(initial=-1) + 1, low[low > peak].min(initial=len(own)))
        middle_um = float(np.average(y_um[hill], weights=merit[hill] ** 2))
        below_um, above_um = np.clip(
            abs(y_um[hill][[0, -1]] - middle_um), _HALF_SPAN_UM, _MOST_HALF_SPAN_UM
        )
        span_um = float(round(middle_um - below_um)), float(round(middle_um + above_um))
        within = own[(y_um >= span_um[0]) & (y_um < span_um[1])]
        ranked = within[np.argsort(-survey.ripple_uv2[within], kind="stable")].tolist()
        if ranked and (not ripples or survey.ripple_count(ranked[0]) >= _FEWEST_RIPPLES):
            layers.append(Layer(shank, middle_um, span_um, tuple(ranked), float(merit[peak])))
    layers.sort(key=lambda layer: -layer.strength)
    return [one for one in layers if one.strength >= _LEAST_SHARE_OF_BEST * layers[0].strength]


def sharp_waves_uv(survey: Survey, layer: Layer) -> NDArray[np.float64]:
    """(sites,) the slow waves' mean during this layer's ripples."""
    return survey.slow[:, survey.in_ripple[layer.sites[0]]].mean(1, np.float64)


def radiatum_site(
    waves_uv: NDArray[np.float64], sites: Sites, used: NDArray[np.bool_], layer: Layer
) -> int | None:
    """Where the sharp wave is deepest. That is on either side, since a probe may point any way."""
    away_um, (nearest_um, farthest_um) = abs(sites.y_um - layer.middle_um), _RADIATUM_UM
    possible = used & (sites.shanks == layer.shank) & (away_um >= nearest_um)
    depths_uv = np.where(possible & (away_um <= farthest_um), -waves_uv, 0)
    return int(depths_uv.argmax()) if depths_uv.max() >= _LEAST_SHARP_WAVE_UV else None


def neighbourly_share(survey: Survey, sites: Sites) -> float:
    """Of the large spikes, those whose two largest sites are near each other; NaN if too few."""
    if len(survey.partners) < _FEWEST_PARTNERS:
        return np.nan
    apart_um = np.hypot(sites.x_um[:, None] - sites.x_um, sites.y_um[:, None] - sites.y_um)
    apart_um[sites.shanks[:, None] != sites.shanks] = np.inf
    near_um = max(60.0, 1.5 * float(np.median(np.sort(apart_um)[:, 1])))
    return float(np.mean(apart_um[tuple(survey.partners.T)] <= near_um))
