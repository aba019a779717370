"""The `Table` that every kind of file becomes, and finding its header among titles and notes.

`find_header` takes a file's first rows, as text, and tells the column names from the preamble
above them, the units below them and the data. `frame_table` makes a table of a pandas frame.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import takewhile

import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.read_spec import MEASUREMENT_KEYS, KeyNames
from heliocast.data.tables.files import require_few_columns
from heliocast.data.tables.numbers import MISSING_TEXT, NUMBER
from heliocast.data.tables.timestamps import clock_part, parse_clock
from heliocast.data.tables.vocabulary import is_ghi_name, is_power_name, is_time_name

Row = list[str]
HEAD_ROWS = 400  # the data must begin within this many rows
SAMPLE_ROWS = 30  # this many rows of data are looked at to tell what a column holds
MIN_DATA_ROWS = 3  # consecutive ones, since a preamble may have a single row of numbers
# These add to a row's score as the header. A name for the time, and one for the GHI, add 1 each.
SAME_WIDTH_SCORE = 2
POWER_NAME_SCORE = 0.5
# A row of these gives the type of each channel, and stands right below their names.
CHANNEL_TYPES = {"analog", "counter", "digital", "status"}
UNIT_CELL = re.compile(r"[\[(].*[\])]|\S{0,4}[/°%]\S{0,6}|avg|smp|tot|[km]?wh?", re.IGNORECASE)


def no_rows_message(keys: KeyNames) -> str:
    return (
        f"Found no rows of timestamps and numbers. {keys.path} needs a table with a time column "
        "and a column of measurements, under a header of names."
    )


NO_ROWS = no_rows_message(MEASUREMENT_KEYS)


class NoRowsError(HeliocastError):
    """A file holds no rows of data. In a folder, such a file is passed over."""

    def __init__(self, cause: str = NO_ROWS) -> None:
        super().__init__(cause)


@dataclass(frozen=True)
class Table:
    """A table whose header is known, and whose columns are read only when they are asked for.

    Attributes:
        names: The columns' names.
        sample: The first rows of data, as text.
        read: Takes some columns' positions, and gives all their cells, by position.
        preamble: The rows above the names.
        units: The rows between the names and the data.
        part: Where in its file the table begins, if the file has several.
        keys: The names of the keys that say how to read it, for messages.
    """

    names: list[str]
    sample: list[Row]
    read: Callable[[Sequence[int]], dict[int, pd.Series]]
    preamble: list[Row] = field(default_factory=list)
    units: list[Row] = field(default_factory=list)
    part: str = ""
    keys: KeyNames = MEASUREMENT_KEYS

    def describe(self, column: int) -> str:
        """The column's name with its cells in the unit rows."""
        below = [row[column] for row in self.units if column < len(row)]
        return " ".join([self.names[column], *below])

    def notes(self, name: str) -> list[str]:
        """The lines of the preamble that explain the column of this name."""
        return notes_on(name, self.preamble)

    def cells(self, column: int) -> list[str]:
        """The column's cells in the sample, without the empty ones."""
        found = [row[column] for row in self.sample if column < len(row)]
        return [cell for cell in found if kind(cell) != "empty"]


@dataclass(frozen=True)
class Header:
    """What a file's first rows show, as in `Table`. `body` numbers the first row of data."""

    names: list[str]
    preamble: list[Row]
    units: list[Row]
    sample: list[Row]
    body: int

    def table(self, read: Callable[[Sequence[int]], dict[int, pd.Series]], part: str) -> Table:
        return Table(self.names, self.sample, read, self.preamble, self.units, part)


def notes_on(name: str, preamble: list[Row]) -> list[str]:
    """The lines of a preamble that explain a column, and so begin with its name."""
    lines = (" ".join(row).lstrip("# ") for row in preamble)
    return [line for line in lines if line.startswith((f"{name} ", f"{name}: "))]


@lru_cache(maxsize=4096)
def kind(cell: str) -> str:
    """One of `empty`, `number`, `timestamp`, `clock` and `text`."""
    if re.fullmatch(MISSING_TEXT, cell):
        return "empty"
    if clock_part(cell) is not None:
        return "timestamp"
    if NUMBER.fullmatch(cell):
        return "number"
    return "clock" if cell[0].isdigit() and parse_clock(cell) else "text"


def is_data(row: Row) -> bool:
    """Whether a row holds a time or numbers, as opposed to names, units or a comment."""
    if len(row) < 2 or row[0].startswith("#"):
        return False
    kinds = [kind(cell) for cell in row]
    if "timestamp" in kinds:
        return "number" in kinds or "text" not in kinds or kinds[0] == "timestamp"
    if {"empty", "clock", "number"} <= set(kinds) and (kinds[0] == "empty" or "text" not in kinds):
        return True  # its date stands in a merged cell above
    mostly_numbers = kinds.count("number") > max(1, kinds.count("text"))
    return mostly_numbers or kinds[:2] == ["number", "empty"]


def find_header(rows: list[Row]) -> Header:
    """The header of a file that begins with these rows.

    The names are the row above the data that looks most like names. Where no row does, the
    columns are called `column1` and so on.
    """
    first_data = first_data_row(rows)
    if first_data is None:
        raise NoRowsError
    sample = [row for row in rows[first_data : first_data + SAMPLE_ROWS] if is_data(row)]
    width = max(map(len, sample))
    require_few_columns(width)
    scores = {n: _header_score(rows[n], width) for n in reversed(range(first_data))}
    best = max(scores, key=lambda n: scores[n], default=None)
    if best is None or scores[best] <= 0:
        return Header(_names([""] * width), rows[:first_data], [], sample, first_data)
    types_row = next((n for n in scores if n and _holds_types(rows[n - 1], rows[n])), None)
    if types_row:
        best = types_row - 1
    names_row = rows.index(rows[best])  # exports that were joined repeat their header
    body = names_row + 1
    while body < first_data and not _has_values(rows[body]):
        body += 1
    preamble = rows[:names_row]
    names = _told_apart(_names(rows[names_row]), preamble)
    return Header(names, preamble, rows[names_row + 1 : body], sample, body)


def first_data_row(rows: list[Row]) -> int | None:
    """Where the first stretch of `MIN_DATA_ROWS` begins, or failing that the last shorter one."""
    start = None
    length = 0
    for number, row in enumerate(rows):
        if is_data(row):
            if length == 0:
                start = number
            length += 1
            if length == MIN_DATA_ROWS:
                break
        elif any(row):
            length = 0
    return start


def _holds_types(above: Row, row: Row) -> bool:
    types = {cell.lower() for cell in row if cell}
    return bool(types) and types <= CHANNEL_TYPES and len(above) == len(row) and any(above)


def _has_values(row: Row) -> bool:
    return is_data(row) or any(kind(cell) == "timestamp" for cell in row)


def _header_score(row: Row, width: int) -> float:
    """How much a row looks like the names of `width` columns. It is 0 if they cannot be."""
    cells = [cell.lstrip("# ") for cell in row]
    texts = {cell for cell in cells if kind(cell) == "text"}
    if len(row) < 2 or not texts or _has_values(row):
        return 0
    score = 0.0
    if any(map(is_time_name, texts)):
        score += 1
    if any(map(is_ghi_name, texts)):
        score += 1
    if score == 0 and (len(texts) < width / 2 or "number" in map(kind, cells)):
        return 0
    if any(map(is_power_name, texts)):
        score += POWER_NAME_SCORE
    if abs(len(row) - width) <= 1:
        score += SAME_WIDTH_SCORE
    units = [cell for cell in texts if UNIT_CELL.fullmatch(cell)]
    share_named = (min(len(texts), width) - len(units)) / width
    return score + share_named


def _names(row: Row) -> list[str]:
    cells = [row[0].lstrip("#% ") or row[0], *row[1:]]
    return [" ".join(cell.split()) or f"column{n}" for n, cell in enumerate(cells, 1)]


def _told_apart(names: list[str], above: list[Row]) -> list[str]:
    """The names, with repeated ones prefixed by the heading above them, such as a station's."""
    headings = takewhile(lambda row: any(row) and len(row) == len(names), reversed(above))
    for row in reversed(list(headings)):
        merged = pd.Series(row).replace("", None).ffill().fillna("")
        groups = defaultdict(set)
        for name, heading in zip(names, merged, strict=True):
            groups[name].add(heading)
        names = [
            f"{heading} {name}".strip() if len(groups[name]) > 1 else name
            for name, heading in zip(names, merged, strict=True)
        ]
    return names


def frame_table(frame: pd.DataFrame, keys: KeyNames = MEASUREMENT_KEYS) -> Table:
    """A pandas frame, whose index is a column too unless it just counts the rows."""
    columns = [frame.iloc[:, n] for n in range(frame.shape[1])]
    names = [str(name) for name in frame.columns]
    if isinstance(frame.index, pd.PeriodIndex):
        raise HeliocastError(
            f"The index holds periods. Use to_timestamp(), and {keys.label}=start."
        )
    if not pd.api.types.is_integer_dtype(frame.index) and frame.index.nlevels == 1:
        columns.insert(0, pd.Series(frame.index))
        names.insert(0, str(frame.index.name or "time"))
    if frame.empty:
        raise NoRowsError(no_rows_message(keys))
    first = [column.iloc[:SAMPLE_ROWS].astype("str").fillna("").tolist() for column in columns]
    sample = [list(row) for row in zip(*first, strict=True)]
    return Table(
        names, sample, lambda at: {n: columns[n].reset_index(drop=True) for n in at}, keys=keys
    )
