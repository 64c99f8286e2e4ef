"""Finding the separator, the header and the rows of a text table.

The csv module splits the lines. pandas would have to be told all three, and cannot name the line
of a bad value.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from ... import files
from ...errors import ReplayError
from .cells import Cells, is_missing, is_value
from .frames import MAX_POSITION_BYTES

_SAMPLE_ROWS = 2000
_SEPARATORS = ("\t", ";", "|", ",", " ")  # a later one can occur within the cells of an earlier
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_SEPARATOR_LINE = re.compile(r'"?sep=.?"?', re.IGNORECASE)


class Table:
    """A text table.

    Attributes:
        headers: the rows of names above the data, without titles.
        value_columns: the columns, from 0, that hold numbers or times.
        empty_line: the first line among the data that has only separators, or 0.
    """

    def __init__(self, path: Path, decimal: str | None) -> None:
        self.path, self.empty_line = path, 0
        text = files.read_text(path, MAX_POSITION_BYTES, "position file")
        self._lines = (text if text.isascii() else text.translate(_INVISIBLE)).split("\n")
        if _SEPARATOR_LINE.fullmatch(self._lines[0].strip()):
            self._lines[0] = ""
        self.separator = self._find_separator(decimal)
        sample = list(islice((row for row in self._rows(0) if any(row[1])), _SAMPLE_ROWS))
        rows = [cells for _, cells in sample]
        body = rows[len(rows) // 2 :]
        self.width = Counter(map(len, body)).most_common(1)[0][0] if body else 0
        self.value_columns = [c for c in range(self.width) if _holds_values(_column(body, c))]
        first = next((place for place, cells in enumerate(rows) if self._is_data(cells)), None)
        if first is None:
            raise ReplayError(f"{path} has no rows of numbers. Check that it is the position file.")
        self.headers = [cells for cells in rows[:first] if self._is_header(cells)]
        if self.headers:  # rows between the header and the first full one are lost frames
            first = max(place for place in range(first) if self._is_header(rows[place])) + 1
        self._first_line = sample[first][0]
        self.width = max([self.width, *map(len, self.headers[-1:])])

    def _find_separator(self, decimal: str | None) -> str:
        lines = list(islice(filter(_has_content, self._lines), _SAMPLE_ROWS))
        lines = lines[len(lines) // 2 :]
        for separator in _SEPARATORS:
            split = sum(len(_split(line, separator, self.path)) > 1 for line in lines)
            if 2 * split > len(lines) and separator != decimal:
                spaced = separator == "," and all(re.search(r"\d +-?\d+,\d+ *$", x) for x in lines)
                return " " if spaced else separator
        return _SEPARATORS[0]

    def _rows(self, first: int) -> Iterator[tuple[int, list[str]]]:
        """The number from 1 and the cells of each line that is not blank."""
        for number, line in enumerate(islice(self._lines, first, None), first + 1):
            if line.strip() or "\t" in line:
                yield number, _split(line, self.separator, self.path)

    def _is_data(self, cells: list[str]) -> bool:
        if not self.value_columns or len(cells) <= self.value_columns[-1]:
            return False
        chosen = [cells[column] for column in self.value_columns]
        enough = 2 * sum(map(bool, chosen)) > len(chosen) and any(map(is_value, chosen))
        return enough and all(is_value(cell) or is_missing(cell) for cell in chosen)

    def _is_header(self, cells: list[str]) -> bool:
        chosen = [cells[column] for column in self.value_columns if column < len(cells)]
        names = sum(not is_value(cell) and not is_missing(cell) for cell in chosen)
        return 2 * names > len(self.value_columns) and len(cells) >= self.value_columns[-1]

    def columns(self, wanted: Sequence[int]) -> list[Cells]:
        """The cells of these columns, less comments, repeated headers and a cut last line."""
        lines: list[int] = []
        texts: list[list[str]] = [[] for _ in wanted]
        empty_line = short_line = 0
        for number, cells in self._rows(self._first_line - 1):
            if not any(cells):
                empty_line = empty_line or number
                continue
            if cells in self.headers or self._lines[number - 1].startswith("#"):
                continue
            if short_line or any(cells[self.width :]):
                raise ReplayError(
                    f"{self.path}, line {short_line or number} does not have the {self.width} "
                    "columns of the others. Mend or delete that line."
                )
            if len(cells) <= max(wanted) and self.separator == " ":
                short_line = number  # nothing shows which of its cells is absent
                continue
            if len(cells) <= max(wanted) and number == len(self._lines):
                continue
            self.empty_line = empty_line
            lines.append(number)
            for column, found in zip(wanted, texts, strict=True):
                found.append(cells[column] if column < len(cells) else "")
        return [Cells(self.path, lines, found) for found in texts]


def _has_content(line: str) -> bool:
    return bool(line.strip("".join(_SEPARATORS)))


def _split(line: str, separator: str, path: Path) -> list[str]:
    line = line.removeprefix("# ")  # numpy writes its header as a comment
    if '"' not in line:
        cells = line.split() if separator == " " else line.split(separator)
    else:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise ReplayError(f"{path} is not a table ({error}). Save it as CSV.") from error
    return [cell.strip() for cell in cells]


def _column(rows: Iterable[list[str]], column: int) -> list[str]:
    return [cells[column] for cells in rows if column < len(cells)]


def _holds_values(cells: list[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    if not present:
        return any(cells)  # NaN throughout, as before the animal is put on the track
    return 2 * sum(map(is_value, present[:50])) >= len(present[:50])
