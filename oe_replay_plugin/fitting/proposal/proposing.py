"""The steps of `init`, in order. What the user's own config sets is never changed."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...config import Config, parse_config
from ...config.schema import MAX_ELECTRODE_CHANNELS
from ...errors import ReplayError
from ...frontend.wiring import Wiring, wire
from ...recordings.base import Recording
from ..extraction import flat_rows, glimpses, spike_noise_uv
from ..fitter import LEAST_SECONDS
from .electrodes import group_channels, spike_settings
from .ripples import best_channels
from .sampling import FRAME_S, Sample, take_sample

_SHORTEST_S = 0.1
_NOT_NEURAL = re.compile(r"(?i)(?<![a-z])(adc|aux|accel|analog|emg|sync|ttl|out|spare)(?![a-z])")
_SPARE = re.compile(r"(?i)(out|spare)[ _]?\d*|adc_(replay|decoded)[_\d]*")
_SILENT, _LOUD = 0.1, 8.0  # of the median channel
_LEAST_SWING_V = 0.3


@dataclass
class Proposal:
    """A config in the making.

    Attributes:
        tables: the keys that are set, by table.
        reasons: why, by "table.key".
        warnings: what the user must check.
        seconds: how much of the recording was looked at.
    """

    tables: dict[str, Any]
    reasons: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0

    def is_given(self, table: str, *keys: str) -> bool:
        return any(key in self.tables.get(table, {}) for key in keys)

    def offer(self, table: str, key: str, value: Any, reason: str, doubtful: bool = False) -> None:
        """Set a key that is not yet set; a value of None gives only the reason."""
        if not self.is_given(table, key):
            if value is not None:
                self.tables.setdefault(table, {})[key] = value
            self.reasons[f"{table}.{key}"] = reason
            self.warnings += [f"{table}.{key}: {reason}"] * doubtful


def propose(
    recording: Recording, config: Config, electrode_size: int | None = None, progress: bool = False
) -> Proposal:
    """Add to `config` what the recording shows. Channels are given by number."""
    if electrode_size is not None and not 1 <= electrode_size <= MAX_ELECTRODE_CHANNELS:
        raise ReplayError(f"Give an --electrode-size from 1 to {MAX_ELECTRODE_CHANNELS}.")
    names, rate = recording.channel_names, recording.sample_rate
    given = wire(config, rate, names)
    proposal = Proposal(config.model_dump(exclude_unset=True))
    seen = glimpses(recording) if recording.duration_s >= _SHORTEST_S else np.zeros(0, np.float32)
    if not len(seen):
        raise ReplayError(f"{recording.path} holds under {_SHORTEST_S:g} s of data. Give another.")
    neural = _neural_rows(recording, given)
    wideband = rate > 2 * config.spikes.band_hz[1]
    noise_uv = _noise(seen, config, rate) if wideband else None
    dead = _dead_rows(recording, seen, neural, noise_uv)
    del seen
    live = [row for row in neural if row not in dead and row not in given.dead]
    if not live:
        raise ReplayError(
            f"{recording.path} has no live channel in µV. Select the headstage's stream."
        )
    # Refuses bands that this sample rate cannot hold.
    wire(parse_config(proposal.tables | {"channels": {"lfp": [live[0] + 1]}}), rate, names)
    sample = take_sample(recording, config, live, noise_uv, progress)
    if not sample.seconds:
        raise ReplayError(
            f"{recording.path} has a gap in every second that was read. Give another."
        )
    proposal.seconds = sample.seconds

    lines = [f"{_named(recording, row)} {why}." for row, why in dead.items()]
    numbers = [row + 1 for row in dead] or None
    proposal.offer("channels", "dead", numbers, "\n".join(lines) or "No channel seems dead.")
    electrodes = [list(rows) for rows in given.electrodes]
    if noise_uv is None:
        why = f"A stream at {rate:g} Hz holds no spikes, so only the LFP is used."
        proposal.offer("channels", "electrodes", None, why)
    else:
        if not proposal.is_given("channels", "electrodes"):
            electrodes, why, doubtful = group_channels(neural, sample, electrode_size)
            numbered = [[row + 1 for row in rows] for rows in electrodes]
            proposal.offer("channels", "electrodes", numbered, why, doubtful)
        if used := [row for rows in electrodes for row in rows if row in live]:
            chosen = proposal.is_given("spikes", "threshold_uv", "threshold_sd")
            for key, (value, why) in spike_settings(sample, used, noise_uv).items():
                if key == "polarity" or not chosen:
                    proposal.offer("spikes", key, value, why)
    _offer_lfp(proposal, recording, sample, live, electrodes, config)
    others = [row for row in range(len(names)) if row not in neural and row not in _taken(given)]
    spare = [row for row in others if _SPARE.fullmatch(names[row])]
    if not (proposal.is_given("position", "source") or proposal.is_given("position_file", "path")):
        _offer_position(proposal, recording, sample, [r for r in others if r not in spare], config)
    _offer_outputs(proposal, recording, sample, others, spare)
    if recording.duration_s < LEAST_SECONDS:
        proposal.warnings.append(
            f"The recording lasts {recording.duration_s:.1f} s, and `fit` needs at least "
            f"{LEAST_SECONDS:g} s. Fit on a longer one with the same channels."
        )
    wire(parse_config(proposal.tables, "the proposed config"), rate, names)
    return proposal


def _named(recording: Recording, row: int) -> str:
    return f"Channel {row + 1} ({' '.join(recording.channel_names[row].split())})"


def _taken(given: Wiring) -> set[int]:
    """The rows to which the user's config gives another job."""
    outputs = (given.probability_output, given.position_output)
    return {*given.position, *outputs, given.emg, given.noise, given.reference, given.lfp_reference}


def _neural_rows(recording: Recording, given: Wiring) -> list[int]:
    """A reference wire keeps its place in its electrode."""
    taken = _taken(given) - {given.reference, given.lfp_reference}
    labels = enumerate(zip(recording.channel_names, recording.units, strict=True))
    found = {row for row, (name, unit) in labels if unit == "uV" and not _NOT_NEURAL.search(name)}
    return sorted((found - taken) | {*given.spike_rows, *given.lfp})


def _noise(seen: NDArray[np.float32], config: Config, rate: float) -> NDArray[np.float64]:
    """One channel at a time, which bounds the memory."""
    channels = np.split(seen, seen.shape[1], axis=1)
    noise_uv = np.concatenate(
        [spike_noise_uv(one, config.spikes.band_hz, rate) for one in channels]
    )
    return np.maximum(noise_uv, 1e-3)


def _dead_rows(
    recording: Recording, seen: NDArray[np.float32], rows: list[int], noise_uv: NDArray | None
) -> dict[int, str]:
    """What is wrong with each, by row."""
    flat = set(flat_rows(recording, seen).tolist())
    dead = {row: "is flat or railed" for row in rows if row in flat}
    if len(varying := [row for row in rows if row not in flat]) < 3:
        return dead
    size_uv = np.median(seen.std(2), 0)
    usual_uv = np.median(size_uv[varying])
    for row in varying:
        if size_uv[row] < _SILENT * usual_uv:
            dead[row] = f"has only {size_uv[row]:.1f} µV RMS, where {usual_uv:.0f} is usual"
        elif noise_uv is not None and noise_uv[row] > _LOUD * np.median(noise_uv[varying]):
            dead[row] = f"has {noise_uv[row]:.0f} µV of noise in the spike band, like a broken wire"
    return dict(sorted(dead.items()))


def _offer_lfp(
    proposal: Proposal,
    recording: Recording,
    sample: Sample,
    live: list[int],
    electrodes: list[list[int]],
    config: Config,
) -> None:
    given = wire(config, recording.sample_rate, recording.channel_names)
    rows = [row for row in live if row != given.lfp_reference] or live
    if best := best_channels(sample, rows, electrodes, config.lfp.ripple_band_hz):
        lines = [
            f"{_named(recording, one.row)}: {len(one.sizes)} ripples, typically of "
            f"{np.median(one.sizes) * one.median_uv:.0f} µV, which is {np.median(one.sizes):.1f} "
            "times the band's background."
            for one in best
        ]
        proposal.offer("channels", "lfp", [one.row + 1 for one in best], "\n".join(lines))
    else:
        row = max(rows, key=lambda row: np.median(abs(sample.lfp[row])))
        why = (
            f"No channel has ripples in the {sample.seconds:.3g} s that were read, so this is "
            "merely the largest LFP. Record the animal at rest, or choose channels in the "
            "pyramidal layer yourself."
        )
        proposal.offer("channels", "lfp", [row + 1], why, doubtful=True)


def _offer_position(
    proposal: Proposal, recording: Recording, sample: Sample, rows: list[int], config: Config
) -> None:
    volts = [row for row in rows if recording.units[row] == "V"]
    inputs = [row for row in volts if not recording.channel_names[row].upper().startswith("AUX")]
    moving = [row for row in inputs if _moves_like_an_animal(sample.frames[row])]
    named = " and ".join(_named(recording, row).replace("C", "c", 1) for row in moving)
    if not 1 <= len(moving) <= 2:
        why = (
            f"More than two ADC channels change as position would: {named}. Choose x and y."
            if moving
            else "No ADC channel changes as position would. Without position, ripples and bursts "
            "are detected, but not what is replayed: set this table or [position_file]."
        )
        proposal.offer("position", "source", None, why, doubtful=bool(moving))
        return
    proposal.offer("position", "source", "adc", "")
    why = f"The voltage on {named} changes smoothly and stops at times, as position does."
    proposal.offer("position", "channels", [row + 1 for row in moving], why)
    scale = config.position.cm_per_volt
    spans = " by ".join(f"{scale * _swing(sample.frames[row]):.0f}" for row in moving)
    why = f"The scale cannot be measured. With this one the animal covers {spans} cm: check that."
    proposal.offer("position", "cm_per_volt", scale, why, doubtful=True)


def _swing(frames: NDArray[np.float32]) -> float:
    return float(np.ptp(np.quantile(frames, (0.01, 0.99))))


def _moves_like_an_animal(frames: NDArray[np.float32]) -> bool:
    """Widely, through many levels, and in small steps of varied size: no TTL, noise or sine."""
    swing = _swing(frames)
    if not swing > _LEAST_SWING_V or frames.shape[1] < 3:
        return False
    levels = np.unique(np.floor(20 * (frames - np.quantile(frames, 0.01)) / swing).clip(0, 19))
    slow, usual, fast = np.quantile(abs(np.diff(frames)) / swing / FRAME_S, (0.2, 0.8, 0.98))
    return bool(len(levels) >= 15 and fast < 2.0 and slow < 0.2 * usual and fast > 0.02)


def _offer_outputs(
    proposal: Proposal, recording: Recording, sample: Sample, rows: list[int], spare: list[int]
) -> None:
    """The node overwrites these, so only a channel whose name says that it is spare is taken."""
    keys = [
        k for k in ("probability_channel", "position_channel") if not proposal.is_given("output", k)
    ]
    for key, row in zip(keys, spare, strict=False):
        proposal.offer("output", key, row + 1, f"{_named(recording, row)} is named as a spare.")
    if not spare and keys:
        idle = [r for r in rows if recording.units[r] == "V" and np.ptp(sample.frames[r]) < 0.02]
        why = "No channel is named as a spare, and the node overwrites what it is given."
        if idle:
            why += f" These seem unused: {', '.join(str(row + 1) for row in idle)}."
        proposal.offer("output", keys[0], None, why)
