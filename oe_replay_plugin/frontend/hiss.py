"""Released names for what `_wire_noise` holds."""

from ..native.bundle import Doubles2, Singles1, Singles2
from ..native.compiling import inner
from ._wire_noise import WireNoise, check_lfp_wires, check_spike_wires, make_wire_noise
from .observation import Observation

Hiss = WireNoise
make_hiss = make_wire_noise


@inner
def listen_to_lfp(hiss: Hiss, block: Doubles2, afresh: bool, observation: Observation) -> None:
    check_lfp_wires(hiss, block, afresh, observation)


@inner
def listen_to_spikes(
    hiss: Hiss, block: Singles2, muted: Singles1, observation: Observation
) -> None:
    check_spike_wires(hiss, block, muted, observation)
