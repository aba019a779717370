"""Reading text tables: CSV with any usual separator, and columns aligned with spaces.

`text_tables` finds the separator and the header, and gives a `Table` whose columns Arrow reads.
On the way it deals with what loggers and spreadsheets do to a file: quotation marks that are never
closed, rows with too many or too few cells, and a last line that is half-written. Each costs only
its own line, and is reported.
"""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, quote
from heliocast.data.read_spec import KeyNames
from heliocast.data.tables.files import MAX_ROWS, require_few_columns, require_within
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
from heliocast.data.tables.transposed import row_of_times, transposed

CHUNK_BYTES = 2**20
MAX_CELL_LINES = 50  # the most lines that one quoted cell may span
# A date, a clock time, or a cell that is a number. Python and Arrow share this syntax.
VALUE_PATTERN = (
    r'\d[-/.]\d\d?[-/.]\d|(^|[ T,;\t|"])\d\d?:\d\d|(^|[,;\t|"]) *-?\d[\d.]* *([,;\t|"\n]|$)'
)
QUOTED_CELL = re.compile(rb'(?:^|(?<=[,;\t|])) *+"(?:[^"]|"")*+"')
OPEN_CELL = re.compile(rb'(?:^|[,;\t|]) *+"')
MAX_MISFIT_SHARE = 0.01  # this share of the rows may have the wrong number of cells
# A row with too few cells is compared with its complete neighbours, to see which cell it lacks.
MAX_COMPARISONS = 50
TIE_BREAK = 1e-9  # a number that fits two columns equally well counts as having moved
# The distance between two numbers is log(1 + their difference).
MAX_CELL_DISTANCE = 10.0  # like a difference of 20,000
EMPTY_CELL_DISTANCE = 4.0  # between a value and an empty cell: like a difference of 50

HEAD_BYTES = 2**19
HEADER_BONUS = 0.3  # is added to the score of a dialect that gives a header as wide as the data
UNCLOSED = "A quotation mark is never closed, or a line is endless. Fix the file."


class Lines:
    """A text's lines, found quickly among millions.

    Line `n`, counted from 0, lies between `edges[n]` and `edges[n + 1]`, with its line end.
    """

    def __init__(self, text: bytes) -> None:
        self.text = text
        self.bytes = np.frombuffer(text, np.uint8)
        unended = [] if text.endswith(b"\n") or not text else [len(text)]
        self.edges = np.r_[0, self._positions("\n") + 1, np.array(unended, int)].astype(np.int64)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, number: int) -> bytes:
        return self.between(number, number + 1)

    def between(self, first: int, stop: int) -> bytes:
        """The lines from `first` to the one before `stop`."""
        return self.text[self.edges[first] : self.edges[min(stop, len(self))]]

    def without_values(self) -> np.ndarray:
        """The numbers of the lines without a date, a time or a number: these may hold names."""
        starts = self.edges[:-1]
        # Most lines are ruled out quickly, because they begin with a digit.
        first = self.bytes.take(starts + (self.bytes[starts] == ord('"')), mode="clip")
        others = np.flatnonzero(((first < ord("0")) | (first > ord("9"))) & (first != ord("\n")))
        buffers = [None, pa.py_buffer(self.edges), pa.py_buffer(self.text)]
        lines = pa.Array.from_buffers(pa.large_binary(), len(self), buffers).take(others)
        return others[
            ~pc.match_substring_regex(lines, VALUE_PATTERN).to_numpy(zero_copy_only=False)
        ]

    def with_odd_quotes(self) -> np.ndarray:
        """The numbers of the lines that have an odd number of quotation marks."""
        before = np.searchsorted(self._positions('"'), self.edges)
        return np.flatnonzero(np.diff(before) % 2)

    def _positions(self, character: str) -> np.ndarray:
        starts = range(0, len(self.bytes) + 1, CHUNK_BYTES)
        found = [
            np.flatnonzero(self.bytes[n : n + CHUNK_BYTES] == ord(character)) + n for n in starts
        ]
        return np.concatenate(found)


def without_stray_quotes(text: bytes, findings: Findings) -> bytes:
    """The text without quotation marks that are never closed, which would swallow later rows.

    A row of data that has one is emptied and reported. Any other line only loses its marks.
    """
    if b'"' not in text:
        return text
    lines = Lines(text)
    strays = _lines_with_stray_quotes(lines)
    if not strays:
        return text
    dropped = []
    pieces = [lines.between(0, strays[0])]
    for number, next_stray in pairwise([*strays, len(lines)]):
        line = lines[number].replace(b'"', b"")
        if re.search(VALUE_PATTERN.encode(), line):
            dropped.append(number + 1)
            line = b"\n"
        pieces += [line, lines.between(number + 1, next_stray)]
    findings.drop_lines("with a quotation mark that is never closed", dropped, len(lines))
    return b"".join(pieces)


def _lines_with_stray_quotes(lines: Lines) -> list[int]:
    strays = []
    end_of_note = -1
    for number, next_odd in pairwise([*lines.with_odd_quotes().tolist(), len(lines)]):
        line = lines[number]
        is_open = number != end_of_note and OPEN_CELL.search(QUOTED_CELL.sub(b"", line))
        if not is_open or not line.endswith(b"\n"):  # a half-written last line has its own rule
            continue
        if _is_one_cell(lines, number, next_odd):
            end_of_note = next_odd
        else:
            strays.append(number)
    return strays


def _is_one_cell(lines: Lines, opening: int, closing: int) -> bool:
    """Whether the quotation marks on these lines enclose a note, rather than rows of data."""
    if closing >= len(lines) or closing - opening > MAX_CELL_LINES:
        return False
    last = lines[closing]
    inside = lines.between(opening + 1, closing) + last.partition(b'"')[0]
    if last.startswith(b'"') and last[1:2].isalnum():
        return False  # it opens a cell too
    return not any(re.search(VALUE_PATTERN.encode(), line) for line in inside.splitlines())


def _fit_ragged_rows(
    rows: dict[int, Row],
    row_at: Callable[[int], Row],
    width: int,
    last_needed: int | None,
    total: int,
    findings: Findings,
) -> dict[int, Row]:
    """Mend the rows that lack only their last cells, or have extra empty ones, to `width` cells.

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
    """Whether short rows lack a cell in their middle, so that a needed one has moved left.

    Args:
        pairs: Short rows, each with a complete row from the line above or below it.
        last_needed: The last column that is read.
    """
    costs = [
        _costs_of_moving(short, whole)
        for short, whole in pairs
        if len(whole) > len(short) and is_data(whole)
    ]
    if not costs:
        return False
    from_each_cell_on = np.sum(costs, axis=0)[::-1].cumsum()[::-1]
    return bool((from_each_cell_on[: last_needed + 1] < 0).any())


def _costs_of_moving(short: Row, whole: Row) -> list[float]:
    """For each cell, how much worse it matches the complete row if their right ends are aligned."""
    missing = len(whole) - len(short)
    costs = []
    for column, cell in enumerate(short):
        cost = _cell_distance(cell, whole[column + missing]) - _cell_distance(cell, whole[column])
        if kind(cell) == "number":
            cost -= TIE_BREAK
        costs.append(cost)
    return costs


def _cell_distance(cell: str, other: str) -> float:
    """How unlike two cells are, from 0 to `MAX_CELL_DISTANCE`."""
    kinds = {kind(cell), kind(other)}
    if kinds == {"number"}:
        with suppress(ValueError):
            gap = float(cell.replace(",", ".")) - float(other.replace(",", "."))
            return min(float(np.log1p(abs(gap))), MAX_CELL_DISTANCE)
    if kind(cell) == "empty" or cell == other:
        return 0.0
    if kind(other) == "empty":
        return EMPTY_CELL_DISTANCE
    return MAX_CELL_DISTANCE if len(kinds) > 1 else 1.0


@dataclass(frozen=True)
class Dialect:
    """How a text table separates its cells.

    In a table that is aligned with spaces, `blanks` matches the runs of them that separate cells.
    """

    separator: str
    blanks: bytes | None = None

    def separate(self, text: bytes) -> bytes:
        """The text, with a tab for each run of spaces that separates cells."""
        if self.blanks is None:
            return text
        return re.sub(self.blanks, b"\t", re.sub(rb"(?m)^[# ]+| +$", b"", text))

    def split(self, lines: list[str]) -> tuple[list[Row], list[int]]:
        """The rows, and the number of lines before each: a quoted cell may hold several."""
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        rows = []
        starts = [0]
        try:
            for row in reader:
                rows.append([cell.strip() for cell in row])
                starts.append(reader.line_num)
        except csv.Error as error:
            raise HeliocastError(f"Line {reader.line_num} is no row of a table: {error}.") from None
        return rows, starts

    def row(self, line: bytes) -> Row:
        """The cells of one line."""
        return next(iter(self.split([line.decode(errors="replace")])[0]), [])


DIALECTS = (
    *map(Dialect, "\t;,|"),
    Dialect("\t", rb" {2,}"),
    Dialect("\t", rb" +(?! |\d\d?:\d\d|[AP]M\b|[\[(])"),  # a date keeps its clock time
    Dialect("\t", rb" +(?! |[AP]M\b|[\[(])"),
)


def text_tables(text: bytes, live: bool, findings: Findings, keys: KeyNames) -> list[Table]:
    """A table for each differing header. Its cells are indexed by their lines' numbers.

    Args:
        text: In UTF-8, with line feeds.
        live: Drop a last line that a logger may be in the middle of writing.
    """
    require_within(text.count(b"\n"), MAX_ROWS, "rows", keys)
    text = without_stray_quotes(_without_line_quotes(text), findings)
    dialect, rows, starts = _split_head(text)
    if (times_row := row_of_times(rows)) is not None:
        text = _transposed_text(text, dialect, times_row, live)
        dialect, rows, starts = _split_head(text)
    first_header = find_header(rows)
    first_header = replace(first_header, body=starts[first_header.body])
    text = dialect.separate(text)
    if b' "' in text:  # Arrow sees a quoted cell only right after the separator
        text = re.sub(b'(?<=[%s]) +"' % dialect.separator.encode(), b'"', text)
    lines = Lines(text)
    suspects = lines.without_values()
    parts = find_parts(first_header, suspects, lambda n: dialect.row(lines[n]), len(lines))

    def table(part: Part, header: Header, name: str) -> Table:
        body = Body(lines, replace(part, start=part.start + header.body), dialect, header)
        return header.table(partial(body.read, live=live, findings=findings), name)

    if len(parts) == 1:
        return [table(parts[0], first_header, "")]
    return [
        table(part, _header_of(lines, part, dialect), f"the part from line {part.start + 1}")
        for part in parts
    ]


def _transposed_text(text: bytes, dialect: Dialect, times_row: int, live: bool) -> bytes:
    """The text of a table whose times run along a row, turned so that they run down a column."""
    lines = dialect.separate(text).decode(errors="replace").splitlines(keepends=True)
    rows = dialect.split(lines)[0][times_row:]
    if live and not text.endswith(b"\n"):
        rows[-1] = rows[-1][:-1]  # its last cell may be half-written
    require_few_columns(len(rows))
    written = io.StringIO()
    csv.writer(written, delimiter="\t", lineterminator="\n").writerows(transposed(rows))
    return written.getvalue().encode()


def _header_of(lines: Lines, part: Part, dialect: Dialect) -> Header:
    """The header at the start of `part`, with its `body` counted in lines."""
    head = lines.between(part.start, min(part.stop, part.start + HEAD_ROWS))
    rows, starts = dialect.split(
        [f"{line}\n" for line in head.decode(errors="replace").split("\n")]
    )
    header = find_header(rows)
    return replace(header, body=starts[header.body])


def _without_line_quotes(text: bytes) -> bytes:
    """The text without quotes around whole lines.

    A spreadsheet that expects another separator saves each line as one quoted cell.
    """
    wrapped = rb'(?m)^"(?:[^"\n]|"")*"$'
    lines = text[:HEAD_BYTES].splitlines()[:HEAD_ROWS]
    if 2 * sum(bool(re.match(wrapped, line)) for line in lines) <= len(lines):
        return text
    return re.sub(rb'(?m)^"|"$', b"", text).replace(b'""', b'"')


def _split_head(text: bytes) -> tuple[Dialect, list[Row], list[int]]:
    """The dialect that reads the first lines best, and what its `split` makes of them."""
    head = b"\n".join(text[:HEAD_BYTES].split(b"\n", HEAD_ROWS)[:HEAD_ROWS])
    best_score = -1.0
    for dialect in DIALECTS:
        if not dialect.blanks and dialect.separator.encode() not in head:
            continue
        lines = dialect.separate(head).decode(errors="replace").split("\n")
        rows, starts = dialect.split([f"{line}\n" for line in lines])
        score = _dialect_score(rows)
        if score > best_score:
            best_score = score
            best = (dialect, rows, starts)
        if score == 1 + HEADER_BONUS:  # none can do better
            break
    return best


def _dialect_score(rows: list[Row]) -> float:
    """The share of the data's cells that are not text, with a bonus if a row above is as wide."""
    first = first_data_row(rows)
    if first is None:
        return 0
    sample = [row for row in rows[first : first + SAMPLE_ROWS] if is_data(row)]
    score = float(np.mean([kind(cell) != "text" for row in sample for cell in row]))
    if any(len(row) == len(rows[first]) for row in rows[:first]):
        score += HEADER_BONUS
    return score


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
        if self._last_line_is_cut(max(wanted), live):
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
            width = len(self.header.names)
            total = len(cells) + len(rows)
            rows = _fit_ragged_rows(rows, self._row_at, width, last, total, findings)
            fitted = {str(column): [row[column] for row in rows.values()] for column in wanted}
            index = pd.Index(list(rows), dtype=int)
            cells = pd.concat([cells, pd.DataFrame(fitted, index, dtype="str")]).sort_index()
        return {column: cells[str(column)] for column in wanted}

    def _row_at(self, line: int) -> Row:
        within = self.part.start < line <= self.part.stop
        return self.dialect.row(self.lines[line - 1]) if within else []

    def _last_line_is_cut(self, last_needed: int, live: bool) -> bool:
        """Whether the last line is half-written, as when `51` is about to become `512.3`."""
        stop = self.part.stop
        header = self.header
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
        # A last cell that has as many decimals as all those above it is complete.
        is_whole = len(rows) > SAMPLE_ROWS and len(decimals) == 1 and min(decimals) > 1
        return not is_whole

    def _regular_rows(
        self, wanted: list[int], stop: int, findings: Findings
    ) -> tuple[pd.DataFrame, dict[int, str]]:
        """The rows of the usual width, and the text of the other lines."""
        header = self.header
        first = self.part.start
        ragged = {}
        width = len(header.names)
        usual = len(header.sample[0])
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
