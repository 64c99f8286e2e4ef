"""Takes what all sites share from the spike band, at the moment at which the ADC read each one.

A mean would put a spike's inverse on every other site, and a median needs a sort. So the level is
found in a few rounds from 0, in which a site has less weight the farther it lies from it.
"""

import numpy as np

from oe_replay_plugin._frontend.wires import Wires
from oe_replay_plugin._native.bundle import Bundle, Singles1, Singles2, constant, zeros
from oe_replay_plugin._native.compiling import inner
from oe_replay_plugin._native.lanes import (
    SINGLES,
    below,
    larger,
    largest,
    load,
    spread,
    store,
    total,
)

from .layout import offset_terms

FEWEST_SITES = 16  # with fewer, a spike is much of what they share
_ROUNDS, _WIDTH = 3, 0.5  # of the Cauchy weights; the width is a share of the limit


class Reference(Bundle):
    enabled: bool
    limit_uv: float  # no site counts for more in the terms, so that spikes hardly enter
    terms: Singles2  # (2, lanes) of `offset_terms`
    live: Singles1  # (lanes,) scratch


def make_reference(
    offsets: tuple[float, ...], lanes: int, limit_uv: float, wanted: bool
) -> Reference:
    return Reference(
        enabled=wanted and len(offsets) >= FEWEST_SITES,
        limit_uv=limit_uv,
        terms=constant(
            np.pad(offset_terms(offsets), ((0, 0), (0, lanes - len(offsets)))), np.float32
        ),
        live=zeros(lanes, np.float32),
    )


@inner
def take_reference(reference: Reference, wires: Wires, block: Singles2) -> float:
    """Change the filtered (samples, lanes) in place; return the largest magnitude that it had."""
    live, terms, lanes = reference.live, reference.terms, block.shape[1]
    nothing = spread(np.float32(0.0))
    magnitude, limit = nothing, nothing + reference.limit_uv
    for lane in range(0, lanes, SINGLES):
        varying = below(load(wires.flat_steps, lane), wires.flat_limit - 0.5)
        store(live, lane, load(wires.used, lane) * varying)
    width = limit * limit * _WIDTH**2
    for sample in range(len(block)):
        level = linear = square = np.float32(0.0)
        for _ in range(_ROUNDS if reference.enabled else 0):
            pull, weights, slope, curve = nothing, nothing + 1e-20, nothing, nothing
            for lane in range(0, lanes, SINGLES):
                first, second = load(terms, (0, lane)), load(terms, (1, lane))
                rest = load(block, (sample, lane)) - first * linear - second * square - level
                weight = load(live, lane) / (rest * rest + width)
                pull, weights = pull + rest * weight, weights + weight
                rest = (limit - larger(limit - larger(rest, 0.0 - limit), 0.0)) * load(live, lane)
                slope, curve = slope + rest * first, curve + rest * second
            level += total(pull) / total(weights)
            linear, square = linear + total(slope), square + total(curve)
        for lane in range(0, lanes, SINGLES):
            value = load(block, (sample, lane))
            magnitude = larger(larger(value, 0.0 - value), magnitude)
            shared = load(terms, (0, lane)) * linear + load(terms, (1, lane)) * square + level
            store(block, (sample, lane), value - shared * load(live, lane))
    return largest(magnitude)
