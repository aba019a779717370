"""From a table's time columns to UTC instants."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import MAX_DROPPED_SHARE, Findings, quote
from heliocast.data.read_spec import KeyNames, ReadSpec
from heliocast.data.tables.columns import holds_am_pm, timestamp_parts
from heliocast.data.tables.numbers import parse_numbers
from heliocast.data.tables.table import NoRowsError, Table, no_rows_message
from heliocast.data.tables.timestamps import (
    TIME,
    AmbiguousDatesError,
    Habits,
    Timestamps,
    localize,
    parse_timestamps,
    seconds,
    standard_zone,
)
from heliocast.data.tables.vocabulary import stated_date_order

MAX_FOOTER_ROWS = 3


def read_timestamps(
    table: Table,
    cells: dict[int, pd.Series],
    habits: Habits,
    findings: Findings,
    values: pd.Series | None = None,
) -> Timestamps:
    """From the time columns' `cells`. A row without a time is a loss if `values` has a number."""
    roles = dict(zip(["half"], (n for n in cells if holds_am_pm(table, n)), strict=False))
    roles |= _roles(table, {n: cells[n] for n in cells if n not in roles.values()}, habits)
    parts = _with_merged_cells(table, roles, cells, findings)
    try:
        timestamps = parse_timestamps(parts, habits)
    except AmbiguousDatesError:
        # Only a last resort, because a spreadsheet rewrites the dates and not their heading.
        headings = [*map(table.describe, cells), *table.notes(table.names[next(iter(cells))])]
        order = stated_date_order(" ".join(headings)) or habits.fallback_date_order
        if not order:
            raise
        timestamps = parse_timestamps(parts, replace(habits, date_order=order))
    if (unread := np.isnat(timestamps.wall)).any() or not len(unread):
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
    rows, total = np.flatnonzero(unread), len(unread)
    texts = [column.iloc[rows].astype("str").fillna("").str.strip() for column in columns]
    text = reduce(lambda left, right: left + " " + right, texts).str.strip()
    lost = text.str.match(r"\W*(\d|\w+\W+\d+\W+\d)").to_numpy(bool)
    last = total - 1 - np.argmin(unread[::-1]) if total else 0
    if values is not None:
        orphans = (text == "").to_numpy(bool) & np.isfinite(parse_numbers(values.iloc[rows])[0])
        lost = lost | (orphans & ((rows < last) | (orphans.sum() > MAX_FOOTER_ROWS)))
    if lost.sum() > max(1, MAX_DROPPED_SHARE * total) or (total and unread.all()):
        raise HeliocastError(
            f"{total if unread.all() else lost.sum():,} timestamps are unreadable, such as "
            f"{quote(text.iloc[lost.argmax()])} in line {text.index[int(lost.argmax())]}. Check "
            f"{keys.time} and {keys.date_order}, or write the timestamps as 2024-01-31 13:00."
        )
    if not total:
        raise NoRowsError(no_rows_message(keys))
    messages = (rows < last) & text.str.match(r"[^#]").to_numpy(bool)
    findings.drop_lines("without a readable timestamp", text.index[lost | messages].tolist())


def _roles(table: Table, cells: dict[int, pd.Series], habits: Habits) -> dict[str, int]:
    """Columns play the parts that their names say, else those that their order suggests."""
    columns = list(cells)
    named = timestamp_parts(table, columns)
    if "year" in named and ("day_of_year" in named or {"month", "day"} <= named.keys()):
        clock = [n for n in columns if n not in named.values()]
        return dict(zip(["hour"], clock, strict=False)) | named
    if not columns:
        raise HeliocastError(
            f"{table.keys.time} needs the columns of the date and the clock time as well."
        )
    short = len(columns) > 2 and all(len(cell) <= 4 for cell in table.cells(columns[0]))
    date = ["year", "month", "day"] if short else ["timestamp"]
    if short:
        second, third = (parse_numbers(cells[n])[0] for n in columns[1:3])
        is_clock = len(columns) == 3 and (habits.packed_clock or habits.minute_clock)
        if is_clock or ((second > 12) | (third == 0) | (third > 31)).mean() > 0.02:
            date = ["year", "day_of_year"]
    return dict(zip([*date, "hour", "minute", "second"], columns, strict=False))


def on_one_year(timestamps: Timestamps, findings: Findings) -> Timestamps:
    """A typical year takes each month from another year."""
    wall = timestamps.wall
    months = wall.astype("datetime64[M]")
    year = int(wall[0].astype("datetime64[Y]").astype(int))
    year += (1970 + year) % 4 == 0
    moved = (12 * year + months.astype(int) % 12).astype("datetime64[M]").astype(TIME)
    moved = moved + (wall - months.astype(TIME))
    if len(moved) > 1 and moved[-1] < moved[-2]:
        moved[-1] += np.timedelta64(365, "D")  # 24:00 on 31 December
    jumps = np.abs(np.diff(wall)) > np.timedelta64(300, "D")
    if not jumps.any() or not (np.diff(moved) > np.timedelta64(0)).all():
        return timestamps
    findings.warn(
        "This is a typical year, spliced from months of different years: it is no measured "
        f"series. Its rows are put on {1970 + year}."
    )
    return replace(timestamps, wall=moved)


def to_instants(
    timestamps: Timestamps, spec: ReadSpec | Source, findings: Findings
) -> tuple[np.ndarray, str | None]:
    """UTC instants, and the zone that timestamps without an offset were read in."""
    instants, shifted = timestamps.wall.copy(), (timestamps.offset > 0) | (timestamps.offset < 0)
    instants[shifted] -= seconds(timestamps.offset[shifted] * 3600)
    naive = np.isnan(timestamps.offset) & ~np.isnat(timestamps.wall)
    if not naive.any():
        return instants, None
    wall, zone = timestamps.wall[naive], spec.timezone
    days = wall.astype("datetime64[D]")
    if zone is None and (not timestamps.has_clock or (len(wall) > 2 and (wall == days).all())):
        zone = spec.local_timezone or standard_zone(spec.longitude or 0)  # dates are local days
    if zone is None:
        key = timestamps.habits.keys.timezone
        raise HeliocastError(
            f"Timestamps such as {pd.Timestamp(wall[0])} carry no time zone. Give the zone of the "
            f"logger's clock: {key}=UTC, a fixed offset such as {key}=UTC-06:00, "
            f"or one with summer time such as {key}=Europe/Berlin."
        )
    instants[naive] = localize(wall, zone, findings)
    return instants, zone
