"""One step's data, as the front end or a features file hands them to the decoder."""

import numpy as np

from oe_replay_plugin._native.bundle import Bundle, Doubles1, Ints1, Singles2, zeros

GOOD, OUT, NOISY = range(3)  # a channel's state


class Observation(Bundle):
    time_s: float
    blanked: bool  # a stimulus artefact is expected, so the data say nothing
    ringing: bool  # that of an edge, and not only the steady part of a long pulse
    broken: bool  # the data cannot be right
    noisy: bool  # broadband noise could pass for an event
    noise_onset: bool  # this step may be the start of such noise
    noisy_wires: (
        bool  # several spike wires have of late grown noisy, as in a flood on a few of them
    )
    no_spike_wires: bool  # no spike wire is left
    states_changed: bool
    wire_states: Ints1  # (electrodes * dimensions,), or a probe's (sites,)
    lfp_states: Ints1  # (channels,) as is the next
    lfp_flat: Ints1  # 1 where `lfp` is NaN because the raw channel is flat
    emg_rms: float
    noise_rms_uv: float
    lfp: Doubles1  # (channels,) µV
    spike_count: int  # may exceed the room below, which the guard takes for a flood
    electrodes: Ints1  # (room,) places in the input's list of electrodes
    marks: Singles2  # (room, dimensions) µV


def make_observation(lfp_channels: int, electrodes: int, dimensions: int) -> Observation:
    room = 16 + 2 * electrodes
    return Observation(
        lfp=zeros(lfp_channels),
        wire_states=zeros(electrodes * max(dimensions, 1), np.int64),
        lfp_states=zeros(lfp_channels, np.int64),
        lfp_flat=zeros(lfp_channels, np.int64),
        electrodes=zeros(room, np.int64),
        marks=zeros((room, max(dimensions, 1)), np.float32),
    )
