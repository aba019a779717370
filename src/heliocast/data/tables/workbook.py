"""Reading Excel and OpenDocument workbooks.

`sheet_tables` turns the cells into text, so that a sheet's header, dates and numbers are then
found by the same rules as those of a CSV file.
"""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.read_spec import KeyNames
from heliocast.data.tables.files import MAX_SHEET_CELLS, UNPACKING_ERRORS, ZIP, require_within
from heliocast.data.tables.headers import Part, find_parts
from heliocast.data.tables.table import HEAD_ROWS, Header, NoRowsError, Row, Table, find_header
from heliocast.data.tables.transposed import row_of_times, transposed

WORKBOOK_STARTS = (ZIP, b"\xd0\xcf\x11\xe0")  # the first bytes of .xlsx or .ods, and of .xls


def sheet_tables(content: bytes, keys: KeyNames) -> Iterator[list[Table]]:
    """Each sheet that holds rows of data, as a table for each of its differing headers."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(ZIP):
            _require_small_sheets(content, keys)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [workbook.get_sheet_by_name(name) for name in workbook.sheet_names]
    except HeliocastError:
        raise
    except (CalamineError, *UNPACKING_ERRORS) as error:
        raise HeliocastError(f"Cannot open the workbook: {error}. Save it as CSV.") from error
    for number, sheet in enumerate(sheets, 1):
        try:
            yield _tables(sheet.to_python(), f"sheet {number}")
        except NoRowsError:
            continue


def _require_small_sheets(content: bytes, keys: KeyNames) -> None:
    """Refuse a huge sheet. It is loaded as a full rectangle, which one far-off cell enlarges."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            with archive.open(name) as part:
                size = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', part.read(4096))
            if size:
                columns = 0
                for letter in size[1]:  # A is 1, and AA is 27
                    columns = 26 * columns + letter - ord("A") + 1
                require_within(columns * int(size[2]), MAX_SHEET_CELLS, "cells in a sheet", keys)


def _tables(rows: list[list[Any]], sheet: str) -> list[Table]:
    def row_at(number: int) -> Row:
        return [_cell_text(cell) for cell in rows[number]]

    times_row = row_of_times(list(map(row_at, range(len(rows))[:HEAD_ROWS])))
    if times_row is not None:
        rows = transposed(list(map(row_at, range(times_row, len(rows)))))

    def header_of(part: Part) -> Header:
        return find_header(list(map(row_at, range(part.start, part.stop)[:HEAD_ROWS])))

    def table(part: Part) -> Table:
        header = header_of(part)
        repeats = set(part.repeats)
        body = [n for n in range(part.start + header.body, part.stop) if n not in repeats]

        def read(columns: Sequence[int]) -> dict[int, pd.Series]:
            lines = pd.Index(body) + 1
            return {
                c: pd.Series([_cell_text(rows[n][c]) for n in body], lines, "str") for c in columns
            }

        return header.table(read, f"{sheet} from row {part.start + 1}" if part.start else sheet)

    texts = (n for n, row in enumerate(rows) if all(isinstance(cell, str) for cell in row))
    return list(map(table, find_parts(header_of(Part(0, len(rows))), texts, row_at, len(rows))))


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        # The added zero keeps 1.234 from looking like a thousand.
        return str(int(cell)) if cell.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", str(cell))
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"
    return str(cell).strip()
