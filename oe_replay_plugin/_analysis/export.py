"""The events of a decode or a live log, for pandas, pynapple and NWB."""

import uuid
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oe_replay_plugin import __version__
from oe_replay_plugin._errors import import_extra
from oe_replay_plugin._files import atomic, refuse_existing
from oe_replay_plugin._log.reader import LiveLog

from .findings import Findings, load_findings

_UNKNOWN_START = datetime(1970, 1, 1, tzinfo=timezone.utc)
_MEANINGS = {
    "event": "The event's number.",
    "trigger_s": "When the event was confirmed, or the rule triggered, in seconds.",
    "peak_p": "The highest P(replay).",
    "lfp_evidence": "What the LFP added to the log odds of an event.",
    "spike_evidence": "What the spikes added to the log odds of an event.",
    "kind": "Whether it was a ripple, a burst of spikes, or a replay of a place.",
    "p_ripple": "The highest probability of a ripple.",
    "p_burst": "The highest probability of a population burst.",
    "p_content": "The highest probability that the spikes stood for a place.",
    "spikes": "How many spikes it held.",
    "burst_sd": "The peak of the population rate, in SD above its mean.",
    "ripple_size": "The peak of the ripple band's RMS, over its median.",
    "electrodes": "How many electrodes spiked.",
    "animal_cm": "The animal's place on the linear axis.",
    "speed_cm_s": "The animal's speed.",
    "rule": "The trigger rule's name.",
    "line": "The rule's TTL line, counted from 1.",
    "outcome": "'sent', or why the stimulus was withheld.",
    "region_share": "The share of the replayed position in the rule's region.",
}


def events_frame(path: str | Path) -> pd.DataFrame:
    """A row for each event of a decode folder or a live log."""
    return load_findings(path).events


def events_intervals(path: str | Path) -> Any:
    """The events from onset to end as a pynapple IntervalSet; other columns are its metadata."""
    pynapple = import_extra("pynapple", "pynapple")
    events = events_frame(path)
    start = events["onset_s"].to_numpy(float)
    # pynapple drops an interval of no length, and with it all the metadata.
    end = np.maximum(events["end_s"].to_numpy(float), start + 1e-6)
    others = events.drop(columns=["onset_s", "end_s"])
    return pynapple.IntervalSet(start, end, metadata=others if len(events) else None)


def export_nwb(path: str | Path, output: str | Path, force: bool = False) -> Findings:
    """Write the interval tables `replay_events` and `stimuli`, and return what they hold."""
    refuse_existing(output := Path(output), force=force)
    findings = load_findings(path)
    pynwb = import_extra("pynwb", "formats")
    source, events, stimuli = findings.source, findings.events, findings.stimuli
    started = source.header.get("started") if isinstance(source, LiveLog) else None
    nwb = pynwb.NWBFile(
        session_description=f"Ripple-replay events found by oe-replay {__version__}",
        identifier=str(uuid.uuid4()),
        session_start_time=datetime.fromisoformat(started).astimezone()
        if started
        else _UNKNOWN_START,
        notes=f"Model hash: {findings.model_hash}. "
        + (
            "Times count from the start of acquisition."
            if started
            else "Times are on the clock of the decoded data, whose date is not known."
        ),
        protocol=findings.config.model_dump_json(),
    )
    named = events.rename(columns={"onset_s": "start_time", "end_s": "stop_time"})
    nwb.add_time_intervals(_intervals(pynwb, named, "replay_events", "From onset to end."))
    if stimuli is not None:
        trains_s = {
            rule.name: (rule.pulse_ms + (rule.pulses - 1) * rule.pulse_period_ms) / 1000
            for rule in findings.config.rules
        }
        length_s = np.where(stimuli["outcome"] == "sent", stimuli["rule"].map(trains_s), 0.0)
        named = stimuli.assign(stop_time=stimuli["time_s"] + length_s.astype(float))
        meaning = "Each rule's decision in each event. A withheld stimulus has no length."
        named = named.rename(columns={"time_s": "start_time"})
        nwb.add_time_intervals(_intervals(pynwb, named, "stimuli", meaning))
    with atomic(output) as scratch, pynwb.NWBHDF5IO(scratch, "w") as file:
        file.write(nwb)
    return findings


def _intervals(pynwb: Any, table: pd.DataFrame, name: str, description: str) -> Any:
    meanings = _MEANINGS | {"start_time": "In seconds.", "stop_time": "In seconds."}
    names = list(dict.fromkeys(["start_time", "stop_time", *table]))
    columns: list[Any] = []
    for column in names:
        values = table[column]
        is_text = not pd.api.types.is_numeric_dtype(values)
        data = np.array(values.fillna("").tolist(), str) if is_text else values.to_numpy()
        safe = column.replace("/", "_").replace(":", "_")  # HDF5 and NWB forbid these in a name
        while safe != column and safe in (*names, *(done.name for done in columns)):
            safe += "_"
        columns.append(
            pynwb.core.VectorData(
                name=safe,
                description=meanings.get(column, f"The column {column} of oe-replay's events.csv."),
                data=data.tolist() if is_text and len(data) else data,
            )
        )
    return pynwb.epoch.TimeIntervals(
        name=name, description=description, columns=columns, id=np.arange(len(table))
    )
