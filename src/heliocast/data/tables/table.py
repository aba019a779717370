"""A table of any origin, and finding its header among titles, units and notes."""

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
HEAD_ROWS = 400
SAMPLE_ROWS = 30
UNIT_CELL = re.compile(r"[\[(].*[\])]|\S{0,4}[/°%]\S{0,6}|avg|smp|tot|[km]?wh?", re.IGNORECASE)


def no_rows_message(keys: KeyNames) -> str:
    return (
        f"Found no rows of timestamps and numbers. {keys.path} needs a table with a time column "
        "and a column of measurements, under a header of names."
    )


NO_ROWS = no_rows_message(MEASUREMENT_KEYS)


class NoRowsError(HeliocastError):
    """In a folder, such a file is passed over."""

    def __init__(self, cause: str = NO_ROWS) -> None:
        super().__init__(cause)


@dataclass(frozen=True)
class Table:
    """`read` gives the columns at some positions, so that a wide file costs little.

    `preamble` holds the rows above the names, `units` those between the names and the data.
    `part` says where in its file the table begins, if the file has several.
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
        return notes_on(name, self.preamble)

    def cells(self, column: int) -> list[str]:
        """The column's first few values."""
        found = [row[column] for row in self.sample if column < len(row)]
        return [cell for cell in found if kind(cell) != "empty"]


@dataclass(frozen=True)
class Header:
    """`body` is the number of the first row of data."""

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
    kinds = [kind(cell) for cell in row]
    if len(row) < 2 or row[0].startswith("#"):
        return False
    if "timestamp" in kinds:
        return "number" in kinds or "text" not in kinds or kinds[0] == "timestamp"
    if {"empty", "clock", "number"} <= set(kinds) and (kinds[0] == "empty" or "text" not in kinds):
        return True  # its date stands in a merged cell above
    return kinds.count("number") > max(1, kinds.count("text")) or kinds[:2] == ["number", "empty"]


def find_header(rows: list[Row]) -> Header:
    """The row above the data that looks most like names; without one, `column1` and so on."""
    first = first_data_row(rows)
    if first is None:
        raise NoRowsError
    sample = [row for row in rows[first : first + SAMPLE_ROWS] if is_data(row)]
    width = max(map(len, sample))
    require_few_columns(width)
    scores = {n: _header_score(rows[n], width) for n in reversed(range(first))}
    best = max(scores, key=lambda n: scores[n], default=None)
    if best is None or scores[best] <= 0:
        return Header(_names([""] * width), rows[:first], [], sample, first)
    best = rows.index(rows[best])  # exports that were joined repeat their header
    body = next(n for n in range(best + 1, first + 1) if n == first or _has_values(rows[n]))
    names = _told_apart(_names(rows[best]), rows[:best])
    return Header(names, rows[:best], rows[best + 1 : body], sample, body)


def first_data_row(rows: list[Row]) -> int | None:
    """The start of the first three rows of data; a header's own values come singly."""
    start, length = None, 0
    for number, row in enumerate(rows):
        if is_data(row):
            start, length = start if length else number, length + 1
            if length == 3:
                break
        elif any(row):
            length = 0
    return start


def _has_values(row: Row) -> bool:
    return is_data(row) or any(kind(cell) == "timestamp" for cell in row)


def _header_score(row: Row, width: int) -> float:
    cells = [cell.lstrip("# ") for cell in row]
    texts = {cell for cell in cells if kind(cell) == "text"}
    if len(row) < 2 or not texts or _has_values(row):
        return 0
    known = any(map(is_time_name, texts)) + any(map(is_ghi_name, texts))
    if not known and (2 * len(texts) < width or "number" in map(kind, cells)):
        return 0
    units = sum(bool(UNIT_CELL.fullmatch(cell)) for cell in texts)
    named = known + 0.5 * any(map(is_power_name, texts))
    return 2 * (abs(len(row) - width) <= 1) + named + (min(len(texts), width) - units) / width


def _names(row: Row) -> list[str]:
    cells = [row[0].lstrip("#% ") or row[0], *row[1:]]
    return [" ".join(cell.split()) or f"column{n}" for n, cell in enumerate(cells, 1)]


def _told_apart(names: list[str], above: list[Row]) -> list[str]:
    """Equal names with their headings before them, where those differ, as two stations' do."""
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
