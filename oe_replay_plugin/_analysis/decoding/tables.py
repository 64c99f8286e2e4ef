"""The journal's events and decisions as tables that people read."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from oe_replay_plugin._config.schema import RuleConfig
from oe_replay_plugin._log.journal import OUTCOME_WORDS, Kind, Outcome, records_of

from . import trajectories

FIRST_COLUMNS = ("event", "onset_s", "trigger_s", "end_s")
CLEAR_EVIDENCE = 3.0  # in log odds: 20 to 1
_TRAITS = ("p_ripple", "p_burst", "p_content", "spikes", "burst_sd", "ripple_size")
_TIMES = ("onset_s", "trigger_s", "end_s", "time_s")  # written in full, to match the steps
_WORDS, _WHOLE = ("rule", "outcome", "kind", "direction"), ("event", "line", "electrodes")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def events_table(
    records: NDArray[np.float64],
    paths: Mapping[int, Mapping[str, Any]] | None = None,
    regions: Iterable[str] = (),
) -> pd.DataFrame:
    """A row for each event in `records`, with its trajectory if `paths` has its number."""
    table = pd.DataFrame(records_of(records, Kind.EVENT)).astype({"event": int, "electrodes": int})
    names = [*trajectories.COLUMNS, *map(trajectories.share_column, regions)]
    table = table.join(pd.DataFrame([(paths or {}).get(n, {}) for n in table.event], columns=names))
    table["kind"] = [
        event_kind(*row) for row in table[["lfp_evidence", "spike_evidence", "p_place"]].to_numpy()
    ]
    traits = pd.DataFrame(records_of(records, Kind.TRAITS)).astype({"event": int})
    traits = traits.set_index("event").reindex(table.event).set_axis(table.index)
    told = traits.end_s.notna()
    table["kind"] = table["kind"].astype(object).mask(told, [*map(_kind, traits.itertuples())])
    table = table.join(traits[list(_TRAITS)])
    evidence = ("peak_p", "lfp_evidence", "spike_evidence", "kind", "electrodes")
    return table[[*FIRST_COLUMNS, *evidence, "animal_cm", "speed_cm_s", *names, *_TRAITS]]


def _kind(traits: Any) -> str:
    words = ["ripple"] * (traits.is_ripple > 0)
    words += ["replay"] if traits.is_replay > 0 else ["burst"] * (traits.is_burst > 0)
    return "+".join(words) or "unclear"


def event_kind(lfp_evidence: float, spike_evidence: float, p_place: float) -> str:
    """Where the model tells no kind: each signal whose evidence is clear, or else the clearer."""
    needed = min(CLEAR_EVIDENCE, max(filter(None, (lfp_evidence, spike_evidence)), default=0.0))
    words = {"ripple": lfp_evidence, "replay" if p_place >= 0.5 else "burst": spike_evidence}
    return "+".join(word for word, value in words.items() if value and value >= needed) or "unclear"


def stimuli_table(records: NDArray[np.float64], rules: Sequence[RuleConfig]) -> pd.DataFrame:
    """A row for each decision in `records`."""
    decisions = records_of(records, Kind.DECISION)
    which = [rules[int(index)] for index in decisions["rule"]]
    has_region = np.array([rule.region is not None for rule in which], bool)
    return pd.DataFrame(
        {
            "event": decisions["event"].astype(int),
            "rule": [rule.name for rule in which],
            "line": [rule.line for rule in which],
            "outcome": [OUTCOME_WORDS[Outcome(int(code))] for code in decisions["outcome"]],
            "time_s": decisions["time_s"],
            "trigger_s": decisions["trigger_s"],
            "region_share": np.where(has_region, decisions["region_share"], np.nan),
        }
    )


def write_table(table: pd.DataFrame, path: Path) -> None:
    """CSV in which an apostrophe keeps a spreadsheet from taking text for a formula."""

    def cell(name: str, value: Any) -> Any:
        if isinstance(value, str):
            return "'" * value.startswith(_FORMULA_STARTS) + value
        if isinstance(value, float) and np.isfinite(value):
            return repr(value) if name in _TIMES else f"{value:.6g}"
        return value

    cells = {name: [cell(name, value) for value in table[name].tolist()] for name in table}
    pd.DataFrame(cells).to_csv(path, index=False, lineterminator="\n", encoding="utf-8")


def read_table(path: Path) -> pd.DataFrame:
    """What `write_table` was given."""
    # As text first, because the parser of pandas before 3.1 can be off in the last digit.
    table = pd.read_csv(path, dtype=str, keep_default_na=False, na_values=[""])
    if "rule" in table:
        table["rule"] = [name.removeprefix("'") for name in table["rule"]]
    table = table.astype({name: float for name in table if name not in _WORDS})
    return table.astype({name: int for name in table if name in _WHOLE})
