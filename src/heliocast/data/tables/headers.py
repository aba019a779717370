"""Headers in the middle of a file, as when exports are joined or a logger is reprogrammed.

`find_parts` divides a file at each header that changes the columns, units, zone or site. A header
that only repeats the one above is marked, so that it is not read as data.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from heliocast.data.tables.preamble import stated_place, stated_zone
from heliocast.data.tables.table import (
    Header,
    NoRowsError,
    Row,
    find_header,
    is_data,
    kind,
    notes_on,
)
from heliocast.data.tables.vocabulary import (
    bare_name,
    is_ghi_name,
    is_power_name,
    is_time_name,
)

MAX_PREAMBLE_ROWS = 100
ROWS_BELOW_NAMES = 12


@dataclass
class Part:
    """The rows `start` to `stop - 1`, under one header. `repeats` are the rows of its copies."""

    start: int
    stop: int
    repeats: list[int] = field(default_factory=list)


def find_parts(
    header: Header, suspects: Iterable[int], row_at: Callable[[int], Row], count: int
) -> list[Part]:
    """A part for each header that says something new. Rows are counted from 0.

    Args:
        header: The file's first header.
        suspects: The numbers of the rows that could hold column names, in order.
        row_at: Gives the cells of the row with a number.
        count: The number of rows in the file.
    """
    parts = [Part(0, count)]
    data_start = header.body
    for suspect in suspects:
        if suspect <= data_start or not _has_names(row_at(suspect), header):
            continue
        # A new header's preamble begins after the last row of data above its names.
        start = suspect
        earliest = max(data_start + 1, suspect - MAX_PREAMBLE_ROWS)
        while start > earliest and not _is_record(row_at(start - 1), header):
            start -= 1
        stop = min(count, suspect + ROWS_BELOW_NAMES)
        try:
            new_header = find_header([row_at(number) for number in range(start, stop)])
        except NoRowsError:
            continue
        if start + new_header.body <= suspect or not _has_names(new_header.names, header):
            continue
        data_start = start + new_header.body
        if _says_more(new_header, header):
            parts[-1].stop = start
            parts.append(Part(start, count))
            header = new_header
        else:
            parts[-1].repeats += range(start, data_start)
    return parts


def _has_names(row: Row, header: Header) -> bool:
    """Whether a row holds column names, as opposed to a logger's message.

    It must share a name with `header`, or name both a time and a GHI or power column.
    """
    names = [cell.lstrip("# ") for cell in row if kind(cell) == "text"]
    if len(row) < 2 or is_data(row):
        return False
    if not set(map(bare_name, names)).isdisjoint(map(bare_name, header.names)):
        return True
    times = set(filter(is_time_name, names))
    return bool(times) and any(is_ghi_name(n) or is_power_name(n) for n in set(names) - times)


def _is_record(row: Row, header: Header) -> bool:
    """A row of data, and not a preamble's row of numbers."""

    def is_dated(cells: Row) -> bool:
        return not {"timestamp", "clock"}.isdisjoint(map(kind, cells))

    return is_data(row) and (is_dated(row) or not is_dated(header.sample[0]))


def _says_more(new: Header, old: Header) -> bool:
    """Whether the `new` header states anything different. Leaving something out is no change."""

    def statements(header: Header) -> list[object]:
        notes = [line for name in header.names for line in notes_on(name, header.preamble)]
        units = [row for row in header.units if any(row)]
        return [
            header.names,
            units,
            notes,
            stated_zone(header.preamble),
            stated_place(header.preamble),
        ]

    return any(
        now and now != was for now, was in zip(statements(new), statements(old), strict=True)
    )
