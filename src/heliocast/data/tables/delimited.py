"""Text tables, with any usual separator.

Rows with more or fewer cells than their header.

A text's lines, found quickly among millions, and those that a stray quotation mark spoils.
"""

import csv
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, quote
from heliocast.data.read_spec import KeyNames
from heliocast.data.tables.files import MAX_ROWS, require_within
from heliocast.data.tables.headers import Part, find_parts
from heliocast.data.tables.table import (
    HEAD_ROWS,
    SAMPLE_ROWS,
    Header,
    Row,
    Table,
    find_header,
    first_data_row,
    is_data,
    kind,
)

CHUNK = 2**20
MAX_CELL_LINES = 50
# A date, a clock time, or a cell that is a number. Python and Arrow share this syntax.
VALUES = r'\d[-/.]\d\d?[-/.]\d|(^|[ T,;\t|"])\d\d?:\d\d|(^|[,;\t|"]) *-?\d[\d.]* *([,;\t|"\n]|$)'
QUOTED_CELL = re.compile(rb'(?:^|(?<=[,;\t|])) *+"(?:[^"]|"")*+"')
OPEN_CELL = re.compile(rb'(?:^|[,;\t|]) *+"')


class Lines:
    """Line `n`, counted from 0, lies between `edges[n]` and `edges[n + 1]`, with its line end."""

    def __init__(self, text: bytes) -> None:
        self.text, self.bytes = text, np.frombuffer(text, np.uint8)
        unended = [] if text.endswith(b"\n") or not text else [len(text)]
        self.edges = np.r_[0, self._positions("\n") + 1, np.array(unended, int)].astype(np.int64)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, number: int) -> bytes:
        return self.between(number, number + 1)

    def between(self, first: int, stop: int) -> bytes:
        return self.text[self.edges[first] : self.edges[min(stop, len(self))]]

    def without_values(self) -> np.ndarray:
        """The lines that could be a header's names. Most are ruled out by their first digit."""
        starts = self.edges[:-1]
        first = self.bytes.take(starts + (self.bytes[starts] == ord('"')), mode="clip")
        others = np.flatnonzero(((first < ord("0")) | (first > ord("9"))) & (first != ord("\n")))
        buffers = [None, pa.py_buffer(self.edges), pa.py_buffer(self.text)]
        lines = pa.Array.from_buffers(pa.large_binary(), len(self), buffers).take(others)
        return others[~pc.match_substring_regex(lines, VALUES).to_numpy(zero_copy_only=False)]

    def with_odd_quotes(self) -> np.ndarray:
        before = np.searchsorted(self._positions('"'), self.edges)
        return np.flatnonzero(np.diff(before) % 2)

    def _positions(self, character: str) -> np.ndarray:
        starts = range(0, len(self.bytes) + 1, CHUNK)
        found = [np.flatnonzero(self.bytes[n : n + CHUNK] == ord(character)) + n for n in starts]
        return np.concatenate(found)


def without_stray_quotes(text: bytes, findings: Findings) -> bytes:
    """A quotation mark that is never closed would swallow all later rows. It costs its own."""
    if b'"' not in text:
        return text
    lines, strays, closing = Lines(text), [], -1
    odd = lines.with_odd_quotes().tolist()
    for number, following in zip(odd, [*odd[1:], len(lines)], strict=False):
        line = lines[number]
        is_open = number != closing and OPEN_CELL.search(QUOTED_CELL.sub(b"", line))
        if not is_open or not line.endswith(b"\n"):  # a half-written last line has its own rule
            continue
        if _is_one_cell(lines, number, following):
            closing = following
        else:
            strays.append(number)
    if not strays:
        return text
    rows, pieces = [], [lines.between(0, strays[0])]
    for number, following in zip(strays, [*strays[1:], len(lines)], strict=True):
        bare = lines[number].replace(b'"', b"")
        if re.search(VALUES.encode(), bare):
            rows.append(number + 1)
            bare = b"\n"
        pieces += [bare, lines.between(number + 1, following)]
    findings.drop_lines("with a quotation mark that is never closed", rows, len(lines))
    return b"".join(pieces)


def _is_one_cell(lines: Lines, opening: int, closing: int) -> bool:
    """Whether the quotation marks on these lines enclose a note, rather than rows of data."""
    if closing >= len(lines) or closing - opening > MAX_CELL_LINES:
        return False
    last = lines[closing]
    inside = lines.between(opening + 1, closing) + last.partition(b'"')[0]
    if last.startswith(b'"') and last[1:2].isalnum():
        return False  # it opens a cell too
    return not any(re.search(VALUES.encode(), line) for line in inside.splitlines())


MAX_MISFIT_SHARE = 0.01
MAX_COMPARISONS = 50
OTHER_KIND = 10.0  # as far apart as numbers that differ by 20,000


def fit_rows(
    rows: dict[int, Row],
    row_at: Callable[[int], Row],
    width: int,
    last_needed: int | None,
    total: int,
    findings: Findings,
) -> dict[int, Row]:
    """The rows that lack only their last cells or have empty ones to spare, with `width` cells.

    The others are dropped, or refused if they are many.

    Args:
        rows: By line number. `row_at` gives the cells of any line.
        last_needed: The last column that is read. None if the cells are separated by blanks, where
            one that is left out always moves its neighbours.
        total: The number of all rows.
    """
    data = {line: row for line, row in rows.items() if is_data(row)}
    short = defaultdict(list)
    for line, row in data.items():
        if len(row) < width and "number" in map(kind, row):
            short[len(row)].append(line)
    misfits = {line for line, row in data.items() if any(row[width:])}
    for lines in short.values():
        beside = ((line, other) for line in lines for other in (line - 1, line + 1))
        whole = [(line, other) for line, other in beside if other not in rows][:MAX_COMPARISONS]
        pairs = [(rows[line], row_at(other)) for line, other in whole]
        if last_needed is None or _have_moved(pairs, last_needed):
            misfits.update(lines)
        elif pairs:
            findings.count("rows without their last cells kept", len(lines))
    if len(misfits) > max(1, MAX_MISFIT_SHARE * total) or len(misfits) == total:
        raise HeliocastError(
            f"{len(misfits):,} rows do not have the header's {width} columns, such as line "
            f"{min(misfits)}: {quote(','.join(rows[min(misfits)]))}. If commas mark both decimals "
            "and columns, save the file with semicolons; if the columns change, put a new header "
            "above that line."
        )
    findings.drop_lines("with the wrong number of cells", sorted(misfits))
    return {line: (row + [""] * width)[:width] for line, row in rows.items() if line not in misfits}


def _have_moved(pairs: list[tuple[Row, Row]], last_needed: int) -> bool:
    """Whether short rows are more like their whole neighbours if the gap is in their middle."""
    extra = [
        [
            # A tie is no proof that a number is in its place.
            _distance(cell, moved) - _distance(cell, own) - 1e-9 * (kind(cell) == "number")
            for cell, own, moved in zip(row, whole, whole[len(whole) - len(row) :], strict=False)
        ]
        for row, whole in pairs
        if len(whole) > len(row) and is_data(whole)
    ]
    if not extra:
        return False
    from_each_cell_on = np.sum(extra, axis=0)[::-1].cumsum()[::-1]
    return bool((from_each_cell_on[: last_needed + 1] < 0).any())


def _distance(cell: str, other: str) -> float:
    kinds = {kind(cell), kind(other)}
    if kinds == {"number"}:
        with suppress(ValueError):
            gap = float(cell.replace(",", ".")) - float(other.replace(",", "."))
            return min(float(np.log1p(abs(gap))), OTHER_KIND)
    if kind(cell) == "empty":
        return 0.0
    return OTHER_KIND if len(kinds - {"empty"}) > 1 else float(cell != other) * (len(kinds) ** 2)


HEAD_BYTES = 2**19
HEADER_BONUS = 0.3
UNCLOSED = "A quotation mark is never closed, or a line is endless. Fix the file."


@dataclass(frozen=True)
class Dialect:
    """`blanks` matches the runs of spaces that separate an aligned table's cells."""

    separator: str
    blanks: bytes | None = None

    def separate(self, text: bytes) -> bytes:
        if self.blanks is None:
            return text
        return re.sub(self.blanks, b"\t", re.sub(rb"(?m)^[# ]+| +$", b"", text))

    def split(self, lines: list[str]) -> tuple[list[Row], list[int]]:
        """The rows, and the number of lines before each: a quoted cell may hold several."""
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        rows, starts = [], [0]
        try:
            for row in reader:
                rows.append([cell.strip() for cell in row])
                starts.append(reader.line_num)
        except csv.Error as error:
            raise HeliocastError(f"Line {reader.line_num} is no row of a table: {error}.") from None
        return rows, starts

    def row(self, line: bytes) -> Row:
        return next(iter(self.split([line.decode(errors="replace")])[0]), [])


DIALECTS = (
    *map(Dialect, "\t;,|"),
    Dialect("\t", rb" {2,}"),
    Dialect("\t", rb" +(?! |\d\d?:\d\d|[AP]M\b|[\[(])"),  # a date keeps its clock time
    Dialect("\t", rb" +(?! |[AP]M\b|[\[(])"),
)


def text_tables(text: bytes, live: bool, findings: Findings, keys: KeyNames) -> list[Table]:
    """A table for each differing header. Its cells are indexed by their lines' numbers."""
    require_within(text.count(b"\n"), MAX_ROWS, "rows", keys)
    text = without_stray_quotes(_unwrapped(text), findings)
    dialect, rows, starts = _split_head(text)
    header = find_header(rows)
    text = dialect.separate(text)
    if b' "' in text:
        text = re.sub(b'(?<=[%s]) +"' % dialect.separator.encode(), b'"', text)
    lines = Lines(text)
    first = replace(header, body=starts[header.body])
    parts = find_parts(first, lines.without_values(), lambda n: dialect.row(lines[n]), len(lines))

    def table(part: Part) -> Table:
        own = first if len(parts) == 1 else _header_of(lines, part, dialect)
        body = Body(lines, replace(part, start=part.start + own.body), dialect, own)
        read = partial(body.read, live=live, findings=findings)
        return own.table(read, f"the part from line {part.start + 1}" if len(parts) > 1 else "")

    return list(map(table, parts))


def _header_of(lines: Lines, part: Part, dialect: Dialect) -> Header:
    head = lines.between(part.start, min(part.stop, part.start + HEAD_ROWS))
    rows, starts = dialect.split(
        [f"{line}\n" for line in head.decode(errors="replace").split("\n")]
    )
    header = find_header(rows)
    return replace(header, body=starts[header.body])


def _unwrapped(text: bytes) -> bytes:
    """A spreadsheet that expects another separator saves each line as one quoted cell."""
    wrapped = rb'(?m)^"(?:[^"\n]|"")*"$'
    lines = text[:HEAD_BYTES].splitlines()[:HEAD_ROWS]
    if 2 * sum(bool(re.match(wrapped, line)) for line in lines) <= len(lines):
        return text
    return re.sub(rb'(?m)^"|"$', b"", text).replace(b'""', b'"')


def _split_head(text: bytes) -> tuple[Dialect, list[Row], list[int]]:
    """The dialect that makes most sense of the first lines, and those lines as rows."""
    head = b"\n".join(text[:HEAD_BYTES].split(b"\n", HEAD_ROWS)[:HEAD_ROWS])
    readings = []
    for dialect in DIALECTS:
        if dialect.blanks or dialect.separator.encode() in head:
            lines = dialect.separate(head).decode(errors="replace").split("\n")
            rows, starts = dialect.split([f"{line}\n" for line in lines])
            readings.append((_sense(rows), dialect, rows, starts))
            if readings[-1][0] == 1 + HEADER_BONUS:
                break
    return max(readings, key=lambda reading: reading[0])[1:]


def _sense(rows: list[Row]) -> float:
    """The share of the data's cells that are not text, with a bonus if a row above is as wide."""
    first = first_data_row(rows)
    if first is None:
        return 0
    sample = [row for row in rows[first : first + SAMPLE_ROWS] if is_data(row)]
    share = np.mean([kind(cell) != "text" for row in sample for cell in row])
    return float(share) + HEADER_BONUS * (len(rows[first]) in map(len, rows[:first]))


@dataclass(frozen=True)
class Body:
    """The lines of `part`, which are the rows under `header`."""

    lines: Lines
    part: Part
    dialect: Dialect
    header: Header

    def read(self, columns: Sequence[int], live: bool, findings: Findings) -> dict[int, pd.Series]:
        """Text cells by line number. Arrow reads the regular rows, and hands over the others."""
        wanted = list(dict.fromkeys(columns))
        stop = self.part.stop
        if self._is_cut(max(wanted), live):
            findings.count("half-written last lines dropped", 1)
            stop -= 1
        cells, ragged = self._regular_rows(wanted, stop, findings)
        repeats = {number + 1 for number in self.part.repeats}
        rows = {
            n: self.dialect.row(line.encode()) for n, line in ragged.items() if n not in repeats
        }
        cells = cells.drop(list(repeats), errors="ignore") if repeats else cells
        if rows:
            last = None if self.dialect.blanks else max(wanted)
            width, total = len(self.header.names), len(cells) + len(rows)
            rows = fit_rows(rows, self._row_at, width, last, total, findings)
            fitted = {str(column): [row[column] for row in rows.values()] for column in wanted}
            index = pd.Index(list(rows), dtype=int)
            cells = pd.concat([cells, pd.DataFrame(fitted, index, dtype="str")]).sort_index()
        return {column: cells[str(column)] for column in wanted}

    def _row_at(self, line: int) -> Row:
        within = self.part.start < line <= self.part.stop
        return self.dialect.row(self.lines[line - 1]) if within else []

    def _is_cut(self, last_needed: int, live: bool) -> bool:
        """A logger may be in the middle of its last line, where `51` is about to become `512.3`."""
        stop, header = self.part.stop, self.header
        line = self.lines[stop - 1]
        if line.endswith(b"\n") or not line.strip():
            return False
        row = self.dialect.row(line)
        if len(row) < min(map(len, header.sample[:-1]), default=len(header.names)):
            return True
        if line.count(b'"') % 2:
            return True
        if not live or last_needed < len(row) - 1:
            return False
        rows = [self.dialect.row(self.lines[n]) for n in range(stop)[-SAMPLE_ROWS - 1 :]]
        decimals = {len(re.sub(r"^[^.,]*", "", cells[-1])) for cells in rows if cells}
        return not (len(rows) > SAMPLE_ROWS and len(decimals) == 1 and min(decimals) > 1)

    def _regular_rows(
        self, wanted: list[int], stop: int, findings: Findings
    ) -> tuple[pd.DataFrame, dict[int, str]]:
        """The rows of the usual width, and the text of the other lines."""
        header, first, ragged = self.header, self.part.start, {}
        width, usual = len(header.names), len(header.sample[0])
        spare_cells = any(any(row[width:]) for row in header.sample)
        if usual > max(wanted) and not self.dialect.blanks and not spare_cells:
            width = usual  # every row may end in a separator that the header lacks, or the reverse

        def set_aside(row: pyarrow.csv.InvalidRow) -> str:
            ragged[first + row.number] = row.text
            return "skip"

        start, end = self.lines.edges[[first, stop]]
        quoted = self.lines.text.find(b'"', start, end) >= 0
        names = list(map(str, wanted))
        try:
            cells = pyarrow.csv.read_csv(
                pa.BufferReader(memoryview(self.lines.text)[start:end] or b"\n"),
                pyarrow.csv.ReadOptions(
                    use_threads=False, column_names=list(map(str, range(width)))
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.dialect.separator,
                    newlines_in_values=quoted,
                    ignore_empty_lines=False,
                    invalid_row_handler=set_aside,
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=names, column_types=dict.fromkeys(names, pa.large_string())
                ),
            ).to_pandas()
        except pa.ArrowInvalid as error:
            raise HeliocastError(UNCLOSED) from error
        total = len(cells) + len(ragged)
        if (swallowed := stop - first - total) > 0:
            findings.warn(
                f"{swallowed:,} lines lie inside quotation marks, and are not read as rows."
            )
        cells.index = pd.RangeIndex(first + 1, first + total + 1).difference(list(ragged))
        return cells, ragged
