"""Which columns hold the time and the GHI."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import listing, quote
from heliocast.data.read_spec import ReadSpec
from heliocast.data.tables.table import SAMPLE_ROWS, Table, kind
from heliocast.data.tables.timestamps import clock_part, find_zone, parse_clock
from heliocast.data.tables.units import LIGHT_UNITS, find_unit
from heliocast.data.tables.vocabulary import (
    NAMELESS,
    NOT_GHI,
    bare_name,
    is_ghi_name,
    is_instant_name,
    is_time_name,
    part_names,
    stated_label,
    words,
)

MIN_SERIAL = 10_000  # a spreadsheet's day number in 1927
MIN_UNIX_TIME = 6e8  # in 1989


class NoColumnError(HeliocastError):
    """In a workbook, such a sheet is passed over."""

    def __init__(self, cause: str, key: str, table: Table) -> None:
        found = listing(map(quote, table.names))
        super().__init__(f"{cause} Name the column with {key}. The columns are: {found}.")


def matching(table: Table, wanted: str) -> list[int]:
    """The column of that name (of identical names, the first), else those with that fragment.

    Failing that, those of that name in another unit or zone.
    """
    folded, names = fold(wanted), [fold(name) for name in table.names]
    if wanted in table.names:
        return [table.names.index(wanted)]
    if folded in names:
        return [names.index(folded)]
    found = [n for n, name in enumerate(names) if folded in name]
    found = found or [
        n for n, name in enumerate(table.names) if bare_name(name) == bare_name(wanted)
    ]
    return _distinct(table, found)


def find_named(table: Table, wanted: str, key: str) -> int:
    found = matching(table, wanted)
    if not found:
        raise NoColumnError(f"There is no column {quote(wanted)}.", key, table)
    return _only(table, found, f"{key}={wanted} fits several columns", key)


def find_ghi(table: Table, time: Sequence[int], exclude: Sequence[int] = ()) -> int:
    others = _distinct(table, (n for n in range(len(table.names)) if n not in (*time, *exclude)))
    names = {n: words(table.names[n]) for n in others}
    units = {n: find_unit(table.describe(n)) for n in others}
    # Instants and light serve only where there is nothing better.
    poor = [n for n in others if is_instant_name(table.names[n]) or units[n] in LIGHT_UNITS]
    good = [n for n in others if n not in poor]
    tiers = (
        [n for n in good if words(re.sub(r"[\[(].*", "", table.names[n])) == "ghi"],
        [n for n in good if is_ghi_name(table.names[n])],
        [n for n in good if units[n] and not NOT_GHI.search(names[n])],
        [n for n in poor if is_ghi_name(table.names[n])],
        [n for n in good if NAMELESS.fullmatch(names[n]) and table.cells(n)],
        [n for n in poor if units[n] in LIGHT_UNITS][:1],
    )
    found = next(filter(None, tiers), None)
    if not found:
        cause = "Found no column of global horizontal irradiance (GHI)."
        raise NoColumnError(cause, table.keys.ghi, table)
    return _only(table, found, "Several columns could be the GHI", table.keys.ghi)


def find_time(table: Table, spec: ReadSpec | Source) -> list[int]:
    """One column of timestamps, a date with its clock time, or the year, month and so on."""
    columns = range(len(table.names))
    named = [n for n in columns if is_time_name(table.names[n])]
    timestamps = [n for n in columns if _mostly(table, n, "timestamp")]
    timestamps = [n for n in timestamps if n in named] or timestamps or _serials(table, named)
    timed = [n for n in timestamps if any(_clock(cell) for cell in table.cells(n))]
    parts = timestamp_parts(table, [n for n in columns if n not in timestamps])
    clocks = [n for n in columns if _mostly(table, n, "clock")]
    clocks = [n for n in clocks if n in named] or clocks
    clock = clocks[:1] or [parts[part] for part in ("hour", "minute", "second") if part in parts]
    if len(clocks) > 1:
        clock = [_best_timestamp(table, clocks, spec)]
    clock += [n for n in columns if clock and holds_am_pm(table, n)][:1]
    if timed:
        return [_best_timestamp(table, timed, spec)]
    pairs = {n: n + 1 for n in timestamps if not clock and _holds_packed_clock(table, n + 1)}
    if len(pairs) > 1:
        choices = (f"{table.keys.time}=[{table.names[n]},{table.names[n + 1]}]" for n in pairs)
        raise HeliocastError(
            f"Several pairs of columns hold times. Give {listing(choices, 5, ' or ')}."
        )
    if pairs:
        return list(pairs.popitem())
    if timestamps:
        return [_best_timestamp(table, timestamps, spec), *clock]
    for date in (("year", "month", "day"), ("year", "day_of_year")):
        if all(part in parts for part in date):
            return [*(parts[part] for part in date), *clock]
    if _serials(table, [0]) and float(table.cells(0)[-1].replace(",", ".")) > MIN_UNIX_TIME:
        return [0]
    raise NoColumnError("Found no column of dates and times.", table.keys.time, table)


def has_times(table: Table) -> bool:
    """Whether the table is a time series, as opposed to notes that happen to hold a date."""
    try:
        time = find_time(table, ReadSpec())
    except HeliocastError as error:
        return not isinstance(error, NoColumnError)
    return is_time_name(table.names[time[0]]) or 2 * len(table.sample) > SAMPLE_ROWS


def _holds_packed_clock(table: Table, column: int) -> bool:
    """Clock times such as 0005 under no name, beside a date that they alone tell apart."""
    cells, dates = table.cells(column), table.cells(column - 1)
    packed = all(re.fullmatch(r"([01]\d|2[0-4])[0-5]\d", cell) for cell in cells)
    return packed and len(set(cells)) > len(set(dates))


def holds_am_pm(table: Table, column: int) -> bool:
    cells = {cell.upper() for cell in table.cells(column)}
    return bool(cells) and cells <= {"AM", "PM"}


def timestamp_parts(table: Table, columns: Iterable[int]) -> dict[str, int]:
    """The columns that are named as a year, a month and so on."""
    parts: dict[str, int] = {}
    for column in columns:
        free = [part for part in part_names(table.names[column]) if part not in parts]
        if free and not _mostly(table, column, "text") and not _mostly(table, column, "timestamp"):
            parts[free[-1] if "hour" in parts else free[0]] = column
    return parts


def _best_timestamp(table: Table, columns: list[int], spec: ReadSpec | Source) -> int:
    """Of several columns of timestamps: those of the right label, and of a certain zone."""
    label = "start" if spec.label == "start" else "end"
    preferences = (
        lambda n: stated_label(table.names[n]) == label,
        lambda n: any((parse_clock(clock_part(c) or "") or (0, ""))[1] for c in table.cells(n)),
        lambda n: spec.timezone in (None, "UTC") and find_zone(table.names[n]) == "UTC",
    )
    for preferred in preferences:
        columns = list(filter(preferred, columns)) or columns
    different = {tuple(table.cells(n)): n for n in reversed(columns)}
    return _only(table, sorted(different.values()), "Several columns hold times", table.keys.time)


def _clock(cell: str) -> float:
    if kind(cell) == "number":
        return not cell.isdigit() or float(cell) > 1e8
    return (parse_clock(clock_part(cell) or "") or (0, ""))[0]


def _serials(table: Table, columns: list[int]) -> list[int]:
    """Columns of Unix time, or of a spreadsheet's day numbers."""
    numeric = r"\d+([.,]\d+)?([eE]\+?\d+)?"
    return [
        n
        for n in columns
        if table.cells(n)
        and all(re.fullmatch(numeric, cell) for cell in table.cells(n))
        and float(table.cells(n)[-1].replace(",", ".")) > MIN_SERIAL
    ]


def _mostly(table: Table, column: int, wanted: str) -> bool:
    cells = table.cells(column)
    return 2 * sum(kind(cell) == wanted for cell in cells) > len(cells)


def _only(table: Table, found: list[int], problem: str, key: str) -> int:
    if len(found) > 1:
        names = listing(quote(table.names[n]) for n in found)
        raise HeliocastError(f"{problem}: {names}. Choose one with {key}.")
    return found[0]


def _distinct(table: Table, columns: Iterable[int]) -> list[int]:
    return [n for n in columns if table.names.index(table.names[n]) == n]


def fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
