"""Which rows of a buffer feed what: the config's channels, looked up in a stream."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from oe_replay_plugin._config import Config, channel_index
from oe_replay_plugin._config.fields import MAX_CHANNELS
from oe_replay_plugin._config.radiatum import lfp_columns
from oe_replay_plugin._errors import ReplayError

from .probe.layout import MARK_DIMENSIONS, Layout, lay_out

NONE, AVERAGE = -1, -2
MAX_SAMPLE_RATE = 100_000


@dataclass(frozen=True)
class Wiring:
    """Rows count from 0, and `NONE` stands for no row.

    Attributes:
        electrodes: the live rows of each electrode; one that is wholly dead keeps its place.
        lfp: every LFP row, dead ones and the radiatum's too.
        reference, lfp_reference: a row, `NONE` or `AVERAGE`.
        decimation: samples in a step.
        _lost: rows that have died since the model was fitted. They keep their places.
        _probe: a probe's sites. Its sections are then the electrodes.
    """

    sample_rate: float
    channel_count: int
    decimation: int
    electrodes: tuple[tuple[int, ...], ...]
    lfp: tuple[int, ...]
    dead: tuple[int, ...]
    reference: int
    lfp_reference: int
    position: tuple[int, ...]
    emg: int
    noise: int
    probability_output: int
    position_output: int
    _lost: tuple[int, ...] = ()
    _probe: Layout | None = None

    @property
    def step_rate_hz(self) -> float:
        return self.sample_rate / self.decimation

    @property
    def spike_rows(self) -> list[int]:
        if self._probe:
            return list(self._probe.rows)
        return [row for rows in self.electrodes for row in rows]

    @property
    def mark_dimensions(self) -> int:
        return MARK_DIMENSIONS if self._probe else max(map(len, self.electrodes), default=0)

    @property
    def fingerprint_row(self) -> int:
        """A row that passes through the node unchanged, by which a log finds its recording."""
        outputs = (self.probability_output, self.position_output)
        rows = (*self.lfp, *self.spike_rows, *range(self.channel_count))
        return next((row for row in rows if row not in (*self.dead, *self._lost, *outputs)), 0)


def wire(
    config: Config, sample_rate: float, names: Sequence[str], dead: Collection[int] = ()
) -> Wiring:
    """Look up the config's channels among `names`, leaving out `dead` rows as well as its own."""
    if not 1 <= len(names) <= MAX_CHANNELS or not 500 <= sample_rate <= MAX_SAMPLE_RATE:
        raise ReplayError(
            f"The stream has {len(names)} channels at {sample_rate:g} Hz. The limits are 1 to "
            f"{MAX_CHANNELS} channels and 500 to {MAX_SAMPLE_RATE} Hz. Select another stream."
        )

    def rows(channels: Sequence[int | str], key: str) -> tuple[int, ...]:
        found = tuple(channel_index(channel, names, key) for channel in channels)
        _refuse_repeats(found, key)
        return found

    def row(channel: int | str | None, key: str) -> int:
        return NONE if channel is None else channel_index(channel, names, key)

    def reference(channel: int | str, key: str) -> int:
        special = {"none": NONE, "average": AVERAGE}
        return special.get(str(channel).lower()) or row(channel, key)

    channels = config.channels
    left_out = {*dead, *rows(channels.dead, "channels.dead")}
    electrodes = [rows(electrode, "channels.electrodes") for electrode in channels.electrodes]
    _refuse_repeats([row for electrode in electrodes for row in electrode], "channels.electrodes")
    row(channels.radiatum, "channels.radiatum")  # so that an error names this key
    probe = None
    if config.probe.sites:
        sites = rows([site[0] for site in config.probe.sites], "probe.sites")
        probe = lay_out(
            config.probe, sites, {*left_out, *rows(config.probe.outside, "probe.outside")}
        )
        electrodes = list(probe.members)
    wiring = Wiring(
        sample_rate=float(sample_rate),
        channel_count=len(names),
        decimation=max(1, round(sample_rate / config.lfp.rate_hz)),
        electrodes=tuple(tuple(r for r in rows if r not in left_out) for rows in electrodes),
        lfp=rows(lfp_columns(channels), "channels.lfp"),
        dead=tuple(sorted(left_out)),
        reference=reference(channels.reference, "channels.reference"),
        lfp_reference=reference(channels.lfp_reference, "channels.lfp_reference"),
        position=rows(config.position.channels, "position.channels"),
        emg=row(config.safety.emg_channel, "safety.emg_channel"),
        noise=row(config.safety.noise_channel, "safety.noise_channel"),
        probability_output=row(config.output.probability_channel, "output.probability_channel"),
        position_output=row(config.output.position_channel, "output.position_channel"),
        _probe=probe,
    )
    _check(wiring, config)
    return wiring


def _refuse_repeats(rows: Sequence[int], key: str) -> None:
    seen = set()
    for row in rows:
        if row in seen:
            raise ReplayError(f"{key} has channel {row + 1} twice. Remove one.")
        seen.add(row)


def _check(wiring: Wiring, config: Config) -> None:
    outputs = [row for row in (wiring.probability_output, wiring.position_output) if row != NONE]
    _refuse_repeats(outputs, "[output]")
    inputs = {*wiring.spike_rows, *wiring.lfp, *wiring.position, wiring.emg, wiring.noise}
    for row in (inputs | {wiring.reference, wiring.lfp_reference}).intersection(outputs):
        raise ReplayError(
            f"[output] would overwrite channel {row + 1}, which is an input. Choose a spare one."
        )
    if AVERAGE in (wiring.reference, wiring.lfp_reference) and len(wiring.spike_rows) < 2:
        raise ReplayError('An "average" reference needs two or more channels.electrodes channels.')
    bands = (
        ("spikes.band_hz", config.spikes.band_hz, wiring.sample_rate, wiring.spike_rows),
        ("lfp.band_hz", config.lfp.band_hz, wiring.step_rate_hz, wiring.lfp),
        ("lfp.ripple_band_hz", config.lfp.ripple_band_hz, wiring.step_rate_hz, wiring.lfp),
    )
    for key, band, rate_hz, used in bands:
        if used and band[1] >= rate_hz / 2:
            raise ReplayError(
                f"{key} reaches {band[1]:g} Hz, but at {rate_hz:g} samples a second it must stay "
                f"below {rate_hz / 2:g} Hz. Lower it, or select a wideband stream."
            )
