"""Tables whose times run along a row, with a series in each row below it."""

from itertools import zip_longest

from heliocast.data.tables.table import Row, kind
from heliocast.data.tables.vocabulary import is_unit_name

MAX_TITLE_ROWS = 10
MIN_TIMES = 4
JUDGED_CELLS = 20  # only this many cells at the start of each row are looked at


def row_of_times(rows: list[Row]) -> int | None:
    """The number of the row of timestamps, or None if the times run down a column as usual."""
    head = [[kind(cell) for cell in row[:JUDGED_CELLS]] for row in rows[: MAX_TITLE_ROWS + 1]]
    dated = [number for number, kinds in enumerate(head) if "timestamp" in kinds]
    if len(dated) != 1:
        return None
    kinds = head[dated[0]]
    if kinds.count("timestamp") < MIN_TIMES or "number" in kinds or kinds[0] == "timestamp":
        return None
    return dated[0]


def transposed(rows: list[Row]) -> list[Row]:
    """The usual table, with a row of names and one of units. The first of `rows` has the times."""
    times, *series = (row for row in rows if any(row))
    first_time = next(n for n, cell in enumerate(times) if kind(cell) == "timestamp")
    unit_columns = [n for n in range(first_time) if is_unit_name(times[n])]
    names = [next(filter(None, row[:first_time]), "") for row in series]
    units = ["".join(f"[{row[n]}]" for n in unit_columns if any(row[n : n + 1])) for row in series]
    columns = zip_longest(*(row[first_time:] for row in (times, *series)), fillvalue="")
    body = [list(column) for column in columns if kind(column[0]) == "timestamp"]
    return [["time", *names], ["", *units], *body]
