"""Text tables, with any usual separator."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, quote
from heliocast.data.reading.limits import MAX_ROWS, require_within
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
UNCLOSED = "A quotation mark is never closed, or a line is endless. Mend the file."
MISFIT_SHARE = 0.01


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


DIALECTS = (
    *map(Dialect, "\t;,|"),
    Dialect("\t", rb" {2,}"),
    Dialect("\t", rb" +(?! |\d\d?:\d\d|[AP]M\b|[\[(])"),  # a date keeps its clock time
    Dialect("\t", rb" +(?! |[AP]M\b|[\[(])"),
)


def text_table(text: bytes, live: bool, findings: Findings) -> Table:
    require_within(text.count(b"\n"), MAX_ROWS, "rows")
    text = _unwrapped(text)
    dialect, rows, starts = _split_head(text)
    header = find_header(rows)
    text = dialect.separate(text)
    if b' "' in text:
        text = re.sub(b'(?<=[%s]) +"' % dialect.separator.encode(), b'"', text)
    start = 0
    for _ in range(starts[header.body]):
        start = text.index(b"\n", start) + 1

    def read(columns: Sequence[int]) -> dict[int, pd.Series]:
        whole = _without_cut_line(text, dialect, header, max(columns), live, findings)
        cells = _read_body(whole, start, dialect, header, columns, findings)
        cells.index += starts[header.body]
        return {column: cells[str(column)] for column in columns}

    return header.table(read)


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


def _without_cut_line(
    text: bytes, dialect: Dialect, header: Header, last_needed: int, live: bool, findings: Findings
) -> bytes:
    """A logger may be in the middle of its last line, and `51` may be about to become `512.3`."""
    end = text.rfind(b"\n") + 1
    if not text[end:].strip():
        return text
    row = dialect.split([text[end:].decode(errors="replace")])[0][0]
    whole = len(row) >= min(map(len, header.sample[:-1]), default=len(header.names))
    whole &= text[end:].count(b'"') % 2 == 0
    if whole and live and last_needed >= len(row) - 1:
        earlier = text[max(0, end - HEAD_BYTES) : end].decode(errors="replace").splitlines()
        rows = [*dialect.split(earlier[-SAMPLE_ROWS:])[0], row]
        decimals = {len(re.sub(r"^[^.,]*", "", cells[-1])) for cells in rows if cells}
        whole = len(rows) > SAMPLE_ROWS and len(decimals) == 1 and min(decimals) > 1
    if whole:
        return text + b"\n"
    findings.count("half-written last lines dropped", 1)
    return text[:end]


def _read_body(
    text: bytes,
    start: int,
    dialect: Dialect,
    header: Header,
    columns: Sequence[int],
    findings: Findings,
) -> pd.DataFrame:
    """Text cells by line number. Arrow reads the regular rows, and hands over the others."""
    wanted = [str(column) for column in dict.fromkeys(columns)]
    irregular: dict[int, str] = {}
    width = named = len(header.names)
    usual = len(header.sample[0])
    spare_cells = any(any(row[named:]) for row in header.sample)
    if usual > max(columns) and not dialect.blanks and not spare_cells:
        width = usual  # every row may end in a separator that the header lacks, or the reverse

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        irregular[row.number] = row.text
        return "skip"

    quotes = text.count(b'"', start)
    try:
        regular = pyarrow.csv.read_csv(
            pa.BufferReader(memoryview(text)[start:] or b"\n"),
            pyarrow.csv.ReadOptions(use_threads=False, column_names=list(map(str, range(width)))),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.separator,
                newlines_in_values=quotes > 0,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.large_string())
            ),
        ).to_pandas()
    except pa.ArrowInvalid as error:
        raise HeliocastError(UNCLOSED) from error
    total = len(regular) + len(irregular)
    if (swallowed := text.count(b"\n", start) - total) > 0:
        if quotes % 2:
            raise HeliocastError(UNCLOSED)
        findings.warn(f"{swallowed:,} lines lie inside quotation marks, and are not read as rows.")
    regular.index = pd.RangeIndex(1, total + 1).difference(list(irregular))
    if not irregular:
        return regular
    mended = _mend(irregular, dialect, named, total, findings)
    cells = {name: [row[int(name)] for row in mended.values()] for name in wanted}
    return pd.concat([regular, pd.DataFrame(cells, list(mended), dtype="str")]).sort_index()


def _mend(
    lines: dict[int, str], dialect: Dialect, width: int, total: int, findings: Findings
) -> dict[int, Row]:
    """Rows that lack only their last cells, or have empty ones to spare. Others are dropped."""
    mended, misfits = {}, []
    for number, line in lines.items():
        row = dialect.split([line])[0][0]
        # Between blanks, a cell that is left out moves its neighbours.
        moved = dialect.blanks and len(row) < width and "number" in map(kind, row)
        if not (moved or any(row[width:])):
            mended[number] = row + [""] * (width - len(row))
        elif is_data(row):
            misfits.append(line)
    if len(misfits) > max(1, MISFIT_SHARE * total) or len(misfits) == total:
        raise HeliocastError(
            f"{len(misfits):,} rows do not have the header's {width} columns, such as "
            f"{quote(misfits[0])}. If commas mark both decimals and columns, save the file with "
            "semicolons; if the columns change, split it into files that each have a header."
        )
    findings.count("rows with the wrong number of cells dropped", len(misfits))
    return mended
