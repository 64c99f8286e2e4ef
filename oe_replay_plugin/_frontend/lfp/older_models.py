"""The conditioning that only the default design of model versions 1 and 2 needs.

Stored models must go on giving exactly the same numbers, so no constant here may change.
"""

import math
from typing import TYPE_CHECKING

from oe_replay_plugin._model.oscillators import LfpModel
from oe_replay_plugin._native.compiling import inner
from oe_replay_plugin._native.lanes import load, spread, store, total

if TYPE_CHECKING:
    from .conditioner import Conditioner

FLANK_SMOOTHING_S = 0.004
_MEAN_SQUARE_S = 0.007
_GAIN_START_STEPS = 300.0
_TINY = 1e-100


def older_conditioner_fields(model: LfpModel, rate_hz: float) -> dict[str, float]:
    return {
        "gain_start": _GAIN_START_STEPS,
        "ceiling": model.conditioning.ceiling * len(model.channels) or math.inf,
        "mean_square_rate": min(1 / (_MEAN_SQUARE_S * rate_hz), 1.0),
        "flank_per_band": model.conditioning.flank_per_band,
        "flank_rate": min(1 / (FLANK_SMOOTHING_S * rate_hz), 1.0),
        "flank_allowed": 1.0,
        "band_level": model.band_level,
        "band_slope": model.band_slope,
    }


@inner
def limit_power(conditioner: "Conditioner") -> None:
    """Hold the recent mean square of `output` at or below the ceiling."""
    output = load(conditioner.output, 0)
    square = total(output * output) + _TINY
    conditioner.mean_square += (square - conditioner.mean_square) * conditioner.mean_square_rate
    if conditioner.mean_square > conditioner.ceiling:
        store(
            conditioner.output, 0, output * math.sqrt(conditioner.ceiling / conditioner.mean_square)
        )


@inner
def follow_band_and_flank(conditioner: "Conditioner", row: int, band: float) -> None:
    """The evidence that the ripple band's power gives, and how broadband the signal is."""
    whitened, gain, flank = conditioner.whitened, load(conditioner.gain, 0), spread(0.0)
    for lag in range(len(whitened)):
        flank += load(whitened, (row, 0)) * conditioner.flank[lag]
        row = row - 1 if row else len(whitened) - 1
    conditioner.band_evidence = conditioner.band_slope * (band / conditioner.band_level - 1.0)
    power = total(flank * flank * gain * gain)
    rate, allowed = conditioner.flank_rate, 1.0 + conditioner.flank_per_band * band
    conditioner.flank_power += (power + _TINY - conditioner.flank_power) * rate
    conditioner.flank_allowed += (allowed - conditioner.flank_allowed) * rate
    conditioner.broadband = max(1.0 - conditioner.flank_allowed / conditioner.flank_power, 0.0)
