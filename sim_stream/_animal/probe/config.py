"""The tables of a simulated probe's config."""

import numpy as np

from oe_replay_plugin._config.template import packed

from .designs import Design
from .laminae import RADIATUM_UM

SPAN_UM = 120.0  # on each side of the layer
THRESHOLD_UV = 40.0


def probe_tables(design: Design, first_lfp: int) -> str:
    """`first_lfp` is the number of the channel that has the first site's LFP."""
    broken = sorted((design.flat, design.noisy))

    def nearest(shank: int, height_um: float) -> int:
        away_um = abs(design.height_um - height_um) + 1e6 * (design.shanks != shank)
        away_um[broken] = np.inf
        return first_lfp + int(away_um.argmin())

    shanks = range(len(design.layer_um))
    lfp = [nearest(s, 0) for s in shanks] if len(shanks) > 1 else [nearest(0, -15), nearest(0, 15)]
    columns = (design.shanks + 1).tolist(), design.x_um.tolist(), design.y_um.tolist()
    sites = [[row, *place] for row, place in enumerate(zip(*columns, strict=True), 1)]
    spans = [[s, y - SPAN_UM, y + SPAN_UM] for s, y in enumerate(design.layer_um, 1)]
    outside = np.flatnonzero(design.y_um > design.surface_um) + 1

    def listed(values: list) -> str:
        return "\n".join(["[", *packed(values), "]"]) if values else "[]"

    return f"""\
[channels]
# Sites in the pyramidal layer, and one under it with the sharp waves.
lfp = {lfp}
radiatum = {nearest(0, RADIATUM_UM)}
dead = {[row + 1 for row in broken]}

[probe]
name = "{design.name}"
# Spikes are detected round the layer: a shank, its lowest and its highest y in µm.
spans_um = {spans}
outside = {listed(outside.tolist())}
# Each site's channel, shank, x and y.
sites = {listed(sites)}
sample_offsets = {listed(design.offsets.round(4).tolist() if design.offsets.any() else [])}

[spikes]
threshold_uv = {THRESHOLD_UV}
"""
