"""From a table's time columns to instants in UTC.

`read_timestamps` works out which part of a timestamp each column holds, reads them, and reports
the rows that have no readable time. `to_instants` then applies their offsets or a time zone.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import MAX_DROPPED_SHARE, Findings, quote
from heliocast.data.read_spec import KeyNames, ReadSpec
from heliocast.data.tables.columns import holds_am_pm, timestamp_parts
from heliocast.data.tables.numbers import parse_numbers
from heliocast.data.tables.table import NoRowsError, Table, no_rows_message
from heliocast.data.tables.timestamps import (
    SECONDS_PER_HOUR,
    TIME,
    AmbiguousDatesError,
    TimestampFormat,
    Timestamps,
    localize,
    parse_timestamps,
    seconds,
    standard_zone,
)
from heliocast.data.tables.vocabulary import stated_date_order

MAX_FOOTER_ROWS = 3
MAX_IMPOSSIBLE_DATES = 0.02  # with a larger share of such rows, two columns are not month and day
MIN_SPLICE = np.timedelta64(300, "D")  # a jump this long between rows is to another year's month


def read_timestamps(
    table: Table,
    cells: dict[int, pd.Series],
    time_format: TimestampFormat,
    findings: Findings,
    values: pd.Series | None = None,
) -> Timestamps:
    """The wall-clock time of each row, and NaT for a row such as a footer.

    Args:
        cells: The time columns, by their positions in the table.
        values: The measured column. A row that has a number there but no time is reported.
    """
    am_pm = [column for column in cells if holds_am_pm(table, column)][:1]
    others = {column: cells[column] for column in cells if column not in am_pm}
    roles = dict(zip(["half"], am_pm, strict=False)) | _column_roles(table, others, time_format)
    parts = _with_merged_cells(table, roles, cells, findings)
    try:
        timestamps = parse_timestamps(parts, time_format)
    except AmbiguousDatesError:
        # Only a last resort, because a spreadsheet rewrites the dates and not their heading.
        headings = [*map(table.describe, cells), *table.notes(table.names[next(iter(cells))])]
        order = stated_date_order(" ".join(headings)) or time_format.fallback_date_order
        if not order:
            raise
        timestamps = parse_timestamps(parts, replace(time_format, date_order=order))
    unread = np.isnat(timestamps.wall)
    if not len(unread):
        raise NoRowsError(no_rows_message(table.keys))
    if unread.any():
        _report_unread(list(cells.values()), values, unread, findings, table.keys)
    return timestamps


def _with_merged_cells(
    table: Table, roles: dict[str, int], cells: dict[int, pd.Series], findings: Findings
) -> dict[str, pd.Series]:
    """The cells by their roles. A date that stands only on its day's first row holds for all."""
    parts = {role: cells[n] for role, n in roles.items()}
    finest = next((role for role in ("second", "minute", "hour") if role in roles), None)
    for role, column in roles.items():
        if finest not in (None, role) and len(table.cells(column)) < len(table.sample):
            blank = _is_blank(parts[role])
            merged = blank & ~_is_blank(parts[str(finest)])
            if merged.sum() >= (~blank).sum():
                parts[role] = parts[role].mask(merged, parts[role].mask(blank).ffill())
                findings.note(
                    f"An empty cell of {quote(table.names[column])} repeats the one above."
                )
    return parts


def _is_blank(cells: pd.Series) -> np.ndarray:
    return (cells.astype("str").fillna("").str.strip() == "").to_numpy(bool)


def _report_unread(
    columns: list[pd.Series],
    values: pd.Series | None,
    unread: np.ndarray,
    findings: Findings,
    keys: KeyNames,
) -> None:
    """Refuse or report the rows without a time. Empty rows, comments and a footer are no loss."""
    rows = np.flatnonzero(unread)
    total = len(unread)
    texts = [column.iloc[rows].astype("str").fillna("").str.strip() for column in columns]
    text = reduce(lambda left, right: left + " " + right, texts).str.strip()
    last_read_row = total - 1 - np.argmin(unread[::-1])
    above_footer = rows < last_read_row
    lost = text.str.match(r"\W*(\d|\w+\W+\d+\W+\d)").to_numpy(bool)  # it was meant as a time
    if values is not None:
        has_value = np.isfinite(parse_numbers(values.iloc[rows])[0])
        undated = has_value & (text == "").to_numpy(bool)
        lost = lost | (undated & (above_footer | (undated.sum() > MAX_FOOTER_ROWS)))
    if lost.sum() > max(1, MAX_DROPPED_SHARE * total) or unread.all():
        count = total if unread.all() else lost.sum()
        first = int(lost.argmax())
        raise HeliocastError(
            f"{count:,} timestamps are unreadable, such as {quote(text.iloc[first])} in line "
            f"{text.index[first]}. Check {keys.time} and {keys.date_order}, or write the "
            "timestamps as 2024-01-31 13:00."
        )
    is_message = above_footer & text.str.match(r"[^#]").to_numpy(bool)
    findings.drop_lines("without a readable timestamp", text.index[lost | is_message].tolist())


def _column_roles(
    table: Table, cells: dict[int, pd.Series], time_format: TimestampFormat
) -> dict[str, int]:
    """The column of each part of the timestamp: by the columns' names, or else by their order."""
    columns = list(cells)
    named = timestamp_parts(table, columns)
    if "year" in named and ("day_of_year" in named or {"month", "day"} <= named.keys()):
        unnamed = [column for column in columns if column not in named.values()]
        return dict(zip(["hour"], unnamed, strict=False)) | named
    if not columns:
        raise HeliocastError(
            f"{table.keys.time} needs the columns of the date and the clock time as well."
        )
    date = ["timestamp"]
    starts_with_year = len(columns) > 2 and all(len(cell) <= 4 for cell in table.cells(columns[0]))
    if starts_with_year:
        month = parse_numbers(cells[columns[1]])[0]
        day = parse_numbers(cells[columns[2]])[0]
        impossible = (month > 12) | (day == 0) | (day > 31)
        has_clock_column = time_format.packed_clock or time_format.minute_clock
        if (len(columns) == 3 and has_clock_column) or impossible.mean() > MAX_IMPOSSIBLE_DATES:
            date = ["year", "day_of_year"]
        else:
            date = ["year", "month", "day"]
    return dict(zip([*date, "hour", "minute", "second"], columns, strict=False))


def on_one_year(timestamps: Timestamps, findings: Findings) -> Timestamps:
    """Move a typical meteorological year, whose months are from different years, onto one.

    Any other series is returned as it is.
    """
    wall = timestamps.wall
    months = wall.astype("datetime64[M]")
    year = 1970 + int(wall[0].astype("datetime64[Y]").astype(int))
    if year % 4 == 0:  # a typical year has no 29 February
        year += 1
    new_months = (12 * (year - 1970) + months.astype(int) % 12).astype("datetime64[M]")
    moved = new_months.astype(TIME) + (wall - months.astype(TIME))
    if len(moved) > 1 and moved[-1] < moved[-2]:
        moved[-1] += np.timedelta64(365, "D")  # 24:00 on 31 December
    is_spliced = (np.abs(np.diff(wall)) > MIN_SPLICE).any()
    if not is_spliced or not (np.diff(moved) > np.timedelta64(0)).all():
        return timestamps
    findings.warn(
        "This is a typical year, spliced from months of different years: it is no measured "
        f"series. Its rows are put on {year}."
    )
    return replace(timestamps, wall=moved)


def to_instants(
    timestamps: Timestamps, spec: ReadSpec, findings: Findings
) -> tuple[np.ndarray, str | None]:
    """Instants in UTC, and the zone in which timestamps without an offset were read, if any."""
    instants = timestamps.wall.copy()
    shifted = (timestamps.offset > 0) | (timestamps.offset < 0)  # neither zero nor NaN
    instants[shifted] -= seconds(timestamps.offset[shifted] * SECONDS_PER_HOUR)
    naive = np.isnan(timestamps.offset) & ~np.isnat(timestamps.wall)
    if not naive.any():
        return instants, None
    wall = timestamps.wall[naive]
    zone = spec.timezone
    if zone is None:
        all_midnights = len(wall) > 2 and (wall == wall.astype("datetime64[D]")).all()
        if timestamps.has_clock and not all_midnights:
            key = timestamps.time_format.keys.timezone
            raise HeliocastError(
                f"Timestamps such as {pd.Timestamp(wall[0])} carry no time zone. Give the zone of "
                f"the logger's clock: {key}=UTC, a fixed offset such as {key}=UTC-06:00, "
                f"or one with summer time such as {key}=Europe/Berlin."
            )
        zone = spec.local_timezone or standard_zone(spec.longitude or 0)  # dates are local days
    instants[naive] = localize(wall, zone, findings)
    return instants, zone
