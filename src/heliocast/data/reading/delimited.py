"""Text tables, with any usual separator."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings
from heliocast.data.reading.limits import MAX_ROWS, require_within
from heliocast.data.reading.lines import Lines, without_stray_quotes
from heliocast.data.reading.parts import Part, find_parts
from heliocast.data.reading.ragged import fit_rows
from heliocast.data.reading.table import (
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


def text_tables(text: bytes, live: bool, findings: Findings) -> list[Table]:
    """A table for each differing header. Its cells are indexed by their lines' numbers."""
    require_within(text.count(b"\n"), MAX_ROWS, "rows")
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
