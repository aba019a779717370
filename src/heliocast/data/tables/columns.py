"""Finding a table's columns: one that the user names, the timestamps, and the GHI.

A column is given by its position in the table. Where none fits, or several do, the error lists
the candidates and names the key with which to choose.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import listing, quote
from heliocast.data.read_spec import ReadSpec
from heliocast.data.tables.table import SAMPLE_ROWS, Table, kind
from heliocast.data.tables.timestamps import clock_part, find_zone, parse_clock
from heliocast.data.tables.units import LIGHT_UNITS, find_unit
from heliocast.data.tables.vocabulary import (
    GENERIC_NAME,
    NOT_GHI,
    bare_name,
    is_ghi_name,
    is_instant_name,
    is_time_name,
    part_names,
    stated_label,
    words,
)

MIN_SERIAL = 10_000  # as a spreadsheet's day number, this is a day in 1927
MIN_UNIX_TIME = 6e8  # seconds since 1970, which is a time in 1989
MAX_PACKED_DATE = 1e8  # a date such as 20240131 has eight digits; a longer number holds a time too
UNSIGNED_NUMBER = re.compile(r"\d+([.,]\d+)?([eE]\+?\d+)?")


class NoColumnError(HeliocastError):
    """A table lacks a column that is needed. In a workbook, such a sheet is passed over."""

    def __init__(self, cause: str, key: str, table: Table) -> None:
        found = listing(map(quote, table.names))
        super().__init__(f"{cause} Name the column with {key}. The columns are: {found}.")


def matching(table: Table, wanted: str) -> list[int]:
    """The columns that the name `wanted` could mean.

    That is the first with this name, in any letter case; else all whose names contain it; else
    those that have this name with another unit or zone; else those that have it in another row of
    the header.
    """
    if wanted in table.names:
        return [table.names.index(wanted)]
    folded = fold(wanted)
    folded_names = [fold(name) for name in table.names]
    if folded in folded_names:
        return [folded_names.index(folded)]
    found = [n for n, name in enumerate(folded_names) if folded in name]
    if not found:
        found = [n for n, name in enumerate(table.names) if bare_name(name) == bare_name(wanted)]
    return _distinct(table, found or under_heading(table, wanted))


def under_heading(table: Table, wanted: str) -> list[int]:
    """The columns that have this name above or below their own, in a header of several rows."""
    rows = [row for row in (*table.preamble, *table.units) if len(row) == len(table.names)]
    found = {n for row in rows for n, cell in enumerate(row) if fold(cell) == fold(wanted)}
    return _distinct(table, sorted(found))


def find_named(table: Table, wanted: str, key: str) -> int:
    """The one column that matches the name `wanted`, which the user gave with `key`."""
    found = matching(table, wanted)
    if not found:
        raise NoColumnError(f"There is no column {quote(wanted)}.", key, table)
    return _the_only(table, found, f"{key}={wanted} fits several columns", key)


def find_ghi(table: Table, time: Sequence[int], exclude: Sequence[int] = ()) -> int:
    """The column of global horizontal irradiance, among those not in `time` or `exclude`."""
    names = table.names
    candidates = _distinct(table, (n for n in range(len(names)) if n not in (*time, *exclude)))
    units = {n: find_unit(table.describe(n)) for n in candidates}
    # Instantaneous values and visible light serve only where there is nothing better.
    poor = [n for n in candidates if is_instant_name(names[n]) or units[n] in LIGHT_UNITS]
    good = [n for n in candidates if n not in poor]
    surest_first = (
        [n for n in good if words(re.sub(r"[\[(].*", "", names[n])) == "ghi"],
        [n for n in good if is_ghi_name(names[n])],
        [n for n in good if units[n] and not NOT_GHI.search(words(names[n]))],
        [n for n in poor if is_ghi_name(names[n])],
        [n for n in good if GENERIC_NAME.fullmatch(words(names[n])) and table.cells(n)],
        [n for n in poor if units[n] in LIGHT_UNITS][:1],
    )
    for found in surest_first:
        if found:
            return _the_only(table, found, "Several columns could be the GHI", table.keys.ghi)
    cause = "Found no column of global horizontal irradiance (GHI)."
    raise NoColumnError(cause, table.keys.ghi, table)


def find_time(table: Table, spec: ReadSpec) -> list[int]:
    """One column of timestamps, a date with its clock time, or the year, month and so on."""
    columns = range(len(table.names))
    named = [n for n in columns if is_time_name(table.names[n])]
    dates = _of_kind(table, "timestamp", named) or _serial_columns(table, named)
    parts = timestamp_parts(table, [n for n in columns if n not in dates])
    clock = _clock_columns(table, named, parts, spec)

    dates_with_times = [n for n in dates if any(map(_has_clock_time, table.cells(n)))]
    if dates_with_times:
        return [_best_timestamp(table, dates_with_times, spec)]
    if not clock and (pair := _date_and_packed_clock(table, dates)):
        return pair
    if dates:
        return [_best_timestamp(table, dates, spec), *clock]
    for date in (("year", "month", "day"), ("year", "day_of_year")):
        if all(part in parts for part in date):
            return [*(parts[part] for part in date), *clock]
    if _serial_columns(table, [0]) and _last_number(table, 0) > MIN_UNIX_TIME:
        return [0]
    raise NoColumnError("Found no column of dates and times.", table.keys.time, table)


def _of_kind(table: Table, wanted: str, preferred: list[int]) -> list[int]:
    """The columns whose cells are of the `wanted` kind: the `preferred` ones, if there are any."""
    found = [n for n in range(len(table.names)) if _holds_mostly(table, n, wanted)]
    return [n for n in found if n in preferred] or found


def _clock_columns(
    table: Table, named: list[int], parts: dict[str, int], spec: ReadSpec
) -> list[int]:
    """The columns of the time of day: one, or the hour, minute and second; then any for AM/PM."""
    clock = _of_kind(table, "clock", named)
    if len(clock) > 1:
        clock = [_best_timestamp(table, clock, spec)]
    if not clock:
        clock = [parts[part] for part in ("hour", "minute", "second") if part in parts]
    if not clock:
        return []
    am_pm = [n for n in range(len(table.names)) if holds_am_pm(table, n)]
    return clock + am_pm[:1]


def _date_and_packed_clock(table: Table, dates: list[int]) -> list[int]:
    """The one of the `dates` that has clock times such as 0005 to its right, with that column."""
    pairs = [[n, n + 1] for n in dates if _holds_packed_clock(table, n + 1)]
    if len(pairs) > 1:
        names = table.names
        choices = (f"{table.keys.time}=[{names[date]},{names[clock]}]" for date, clock in pairs)
        raise HeliocastError(
            f"Several pairs of columns hold times. Give {listing(choices, 5, ' or ')}."
        )
    return pairs[0] if pairs else []


def has_times(table: Table) -> bool:
    """Whether the table is a time series, as opposed to notes that happen to hold a date."""
    try:
        time = find_time(table, ReadSpec())
    except HeliocastError as error:
        return not isinstance(error, NoColumnError)
    return is_time_name(table.names[time[0]]) or 2 * len(table.sample) > SAMPLE_ROWS


def _holds_packed_clock(table: Table, column: int) -> bool:
    """Whether a column holds clock times such as 0005, more varied than the dates to its left."""
    cells = table.cells(column)
    dates = table.cells(column - 1)
    packed = all(re.fullmatch(r"([01]\d|2[0-4])[0-5]\d", cell) for cell in cells)
    return packed and len(set(cells)) > len(set(dates))


def holds_am_pm(table: Table, column: int) -> bool:
    cells = {cell.upper() for cell in table.cells(column)}
    return bool(cells) and cells <= {"AM", "PM"}


def timestamp_parts(table: Table, columns: Iterable[int]) -> dict[str, int]:
    """Which of these columns is named as the `year`, which as the `month`, and so on."""
    parts: dict[str, int] = {}
    for column in columns:
        possible = [part for part in part_names(table.names[column]) if part not in parts]
        if not possible:
            continue
        if _holds_mostly(table, column, "text") or _holds_mostly(table, column, "timestamp"):
            continue
        # MM is the month before the hour's column, and the minute after it.
        parts[possible[-1] if "hour" in parts else possible[0]] = column
    return parts


def _best_timestamp(table: Table, columns: list[int], spec: ReadSpec) -> int:
    """Of several columns of timestamps, the one to use.

    First a name for the wanted end of the interval is preferred, then offsets from UTC in the
    cells, then UTC in the name.
    """
    label = "start" if spec.label == "start" else "end"

    def has_label(column: int) -> bool:
        return stated_label(table.names[column]) == label

    def has_offsets(column: int) -> bool:
        return any(_clock_and_zone(cell)[1] for cell in table.cells(column))

    def is_utc(column: int) -> bool:
        return spec.timezone in (None, "UTC") and find_zone(table.names[column]) == "UTC"

    for is_preferred in (has_label, has_offsets, is_utc):
        columns = list(filter(is_preferred, columns)) or columns
    first_of_equals = {tuple(table.cells(n)): n for n in reversed(columns)}
    different = sorted(first_of_equals.values())
    return _the_only(table, different, "Several columns hold times", table.keys.time)


def _has_clock_time(cell: str) -> bool:
    """Whether a timestamp has a time of day other than midnight."""
    if kind(cell) == "number":
        return not cell.isdigit() or float(cell) > MAX_PACKED_DATE
    return _clock_and_zone(cell)[0] != 0


def _clock_and_zone(cell: str) -> tuple[float, str]:
    return parse_clock(clock_part(cell) or "") or (0, "")


def _serial_columns(table: Table, columns: list[int]) -> list[int]:
    """Those of the columns that could hold Unix time, or a spreadsheet's day numbers."""
    filled = [n for n in columns if table.cells(n)]
    numeric = [n for n in filled if all(map(UNSIGNED_NUMBER.fullmatch, table.cells(n)))]
    return [n for n in numeric if _last_number(table, n) > MIN_SERIAL]


def _last_number(table: Table, column: int) -> float:
    return float(table.cells(column)[-1].replace(",", "."))


def _holds_mostly(table: Table, column: int, wanted: str) -> bool:
    cells = table.cells(column)
    return 2 * sum(kind(cell) == wanted for cell in cells) > len(cells)


def _the_only(table: Table, found: list[int], problem: str, key: str) -> int:
    if len(found) > 1:
        names = listing(quote(table.names[n]) for n in found)
        raise HeliocastError(f"{problem}: {names}. Choose one with {key}.")
    return found[0]


def _distinct(table: Table, columns: Iterable[int]) -> list[int]:
    """The `columns`, without those that repeat an earlier column's name."""
    return [n for n in columns if table.names.index(table.names[n]) == n]


def fold(name: str) -> str:
    """A name without differences of letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
