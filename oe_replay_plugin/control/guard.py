"""Decides at each step whether the data can be trusted, and whether the rules may act."""

import math

import numpy as np

from ..config.schema import SafetyConfig
from ..frontend.observation import Observation
from ..frontend.stream import ABSURD_UV
from ..journal import Status
from ..native.bundle import Bundle, Doubles1, Ints1, constant, zeros
from ..native.compiling import inner

FLOOD_WINDOW_S = 0.005
_FLAT_S = 0.01

# Plain integers, which compiled code combines more readily than flags.
BLANKED, BAD_DATA, FLOOD = Status.BLANKED.value, Status.BAD_DATA.value, Status.FLOOD.value
INTERNAL_FAULT, RECOVERING = Status.INTERNAL_FAULT.value, Status.RECOVERING.value
NOISE_VETO, EMG, DISARMED = Status.NOISE_VETO.value, Status.EMG.value, Status.DISARMED.value
NO_POSITION, BROADBAND = Status.NO_POSITION.value, Status.BROADBAND.value
FAULTS = BAD_DATA | FLOOD | INTERNAL_FAULT


class Guard(Bundle):
    status: int
    armed: bool
    doubtful: bool  # no event is confirmed at this step
    arm_line: int  # 0 for none, as for the next
    stimulus_line: int
    step_s: float
    blank_s: float
    recovery_s: float
    emg_max_rms: float
    noise_max_rms_uv: float
    flood_hz: float
    blanked_until_s: float
    recovered_s: float
    vetoed_until_s: float
    spike_rate_hz: float
    watched: Ints1  # the LFP channels that are in use
    last_lfp: Doubles1
    changed_s: Doubles1


def make_guard(
    settings: SafetyConfig, rate_hz: float, lfp_channels: tuple[int, ...], flood_hz: float
) -> Guard:
    guard = Guard(
        armed=settings.arm_line is None,
        arm_line=settings.arm_line or 0,
        stimulus_line=settings.stimulus_input_line or 0,
        step_s=1 / rate_hz,
        blank_s=settings.blank_ms / 1000,
        recovery_s=settings.recovery_ms / 1000,
        emg_max_rms=settings.emg_max_rms or math.inf,
        noise_max_rms_uv=settings.noise_max_rms_uv or math.inf,
        flood_hz=flood_hz or math.inf,
        **dict.fromkeys(("blanked_until_s", "recovered_s", "vetoed_until_s"), -math.inf),
        watched=constant(lfp_channels, np.int64),
        last_lfp=zeros(len(lfp_channels)),
        changed_s=zeros(len(lfp_channels)),
    )
    guard.last_lfp[:] = np.nan
    return guard


@inner
def blank_after(guard: Guard, time_s: float) -> None:
    """Treat the data as missing from now until the set time after `time_s`."""
    if guard.blank_s > 0:
        guard.blanked_until_s = max(guard.blanked_until_s, time_s + guard.blank_s)


@inner
def take_ttl(guard: Guard, line: int, rising: bool, latest_s: float) -> None:
    """An incoming edge that came no later than `latest_s`."""
    if line == guard.arm_line:
        guard.armed = rising
    elif line == guard.stimulus_line and rising:
        blank_after(guard, latest_s)


@inner
def report_fault(guard: Guard, fault: int, time_s: float) -> None:
    guard.status |= fault
    guard.recovered_s = time_s + guard.recovery_s


@inner
def inspect(guard: Guard, observation: Observation, position_known: bool) -> None:
    """Set `status` for this step."""
    time_s, fault = observation.time_s, 0
    if not observation.blanked:
        fault = BAD_DATA if observation.broken else 0
        for index in range(len(guard.watched)):
            value = observation.lfp[guard.watched[index]]
            if value != guard.last_lfp[index]:
                guard.last_lfp[index], guard.changed_s[index] = value, time_s
            if not abs(value) < ABSURD_UV or time_s - guard.changed_s[index] > _FLAT_S:
                fault = BAD_DATA
        rate_hz = min(observation.spike_count / guard.step_s, 100 * guard.flood_hz) + 1e-9
        guard.spike_rate_hz += (rate_hz - guard.spike_rate_hz) * guard.step_s / FLOOD_WINDOW_S
        overflow = observation.spike_count > len(observation.electrodes)
        if overflow or guard.spike_rate_hz > guard.flood_hz:
            fault |= FLOOD
    if observation.noise_rms_uv > guard.noise_max_rms_uv:
        guard.vetoed_until_s = time_s + guard.recovery_s
    guard.status = (
        BLANKED * observation.blanked
        | RECOVERING * (time_s < guard.recovered_s)
        | NOISE_VETO * (time_s <= guard.vetoed_until_s)
        | EMG * (observation.emg_rms > guard.emg_max_rms)
        | DISARMED * (not guard.armed)
        | NO_POSITION * (not position_known)
    )
    guard.doubtful = observation.doubtful
    if observation.noisy:
        report_fault(guard, BROADBAND | RECOVERING, time_s)
    if fault:
        report_fault(guard, fault, time_s)
