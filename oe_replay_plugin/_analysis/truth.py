"""A table of true events, as `simulate` writes it or a spreadsheet saves it."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from oe_replay_plugin._errors import ReplayError
from oe_replay_plugin._files import read_text
from oe_replay_plugin._recordings.positions.cells import decimal_mark
from oe_replay_plugin._recordings.positions.table import Table

MAX_TRUTH_BYTES = 10_000_000
_NAMES = (
    *(["start_s", "end_s"], ["start_time", "stop_time"], ["start_time", "end_time"]),
    *(["start", "end"], ["start", "stop"], ["onset_s", "end_s"], ["onset", "offset"]),
)
_MEND = "Give a CSV file with the columns start_s and end_s, in seconds."


def _plain(header: str) -> str:
    """So that "Start (s)" is start_s."""
    return re.sub(r"\W+", "_", header.lower()).strip("_")


def read_truth(path: Path) -> NDArray[np.float64]:
    """(events, 2) the start and end of each, in seconds."""
    text = _plain(read_text(path, MAX_TRUTH_BYTES, "truth file"))
    named = any(first in text and last in text for first, last in _NAMES)
    if named and not any(map(str.isdigit, text)):
        return np.zeros((0, 2))
    try:
        table = Table(path, None)
        rows = ([_plain(cell) for cell in cells] for cells in reversed(table.headers))
        header = next(
            ([*map(row.index, pair)] for row in rows for pair in _NAMES if set(pair) <= set(row)),
            None,
        )
        if not header and (table.headers or table.width != 2):
            raise ReplayError(f"{path} lacks start_s or end_s")
        columns = table.columns(header or [0, 1])
        truth = np.column_stack(
            [cells.numbers(decimal_mark(cells, columns, table.separator)) for cells in columns]
        )
    except ReplayError as error:  # its last sentence is advice about position files
        raise ReplayError(f"{str(error).rsplit('. ', 1)[0]}. {_MEND}") from None
    if not (ordered := truth[:, 0] <= truth[:, 1]).all():
        line = columns[0].lines[int(ordered.argmin())]
        raise ReplayError(f"{path}, line {line} needs a start, and an end that is no earlier.")
    return truth
