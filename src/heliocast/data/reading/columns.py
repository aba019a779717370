"""Which columns hold the time and the GHI."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import listing, quote
from heliocast.data.reading.dates import clock_part, parse_clock
from heliocast.data.reading.table import Table, kind
from heliocast.data.reading.units import find_unit
from heliocast.data.reading.vocabulary import (
    NAMELESS,
    NOT_GHI,
    is_ghi_name,
    is_time_name,
    part_names,
    stated_label,
    words,
)
from heliocast.data.reading.zones import find_zone

SMALLEST_SERIAL = 10_000  # a spreadsheet's day number in 1927
EARLIEST_UNIX_TIME = 6e8  # in 1989


class NoColumnError(HeliocastError):
    """In a workbook, such a sheet is passed over."""

    def __init__(self, cause: str, key: str, table: Table) -> None:
        found = listing(map(quote, table.names))
        super().__init__(f"{cause} Name the column with {key}. The columns are: {found}.")


def matching(table: Table, wanted: str) -> list[int]:
    """The column of that name (of identical names, the first), else those with that fragment."""
    folded, names = _fold(wanted), [_fold(name) for name in table.names]
    if wanted in table.names:
        return [table.names.index(wanted)]
    if folded in names:
        return [names.index(folded)]
    return _distinct(table, (n for n, name in enumerate(names) if folded in name))


def find_named(table: Table, wanted: str, key: str) -> int:
    found = matching(table, wanted)
    if not found:
        raise NoColumnError(f"There is no column {quote(wanted)}.", key, table)
    return _only(table, found, f"{key}={wanted} fits several columns", key)


def find_ghi(table: Table, time: Sequence[int]) -> int:
    others = _distinct(table, (n for n in range(len(table.names)) if n not in time))
    names = {n: words(table.names[n]) for n in others}
    tiers = (
        [n for n in others if words(re.sub(r"[\[(].*", "", table.names[n])) == "ghi"],
        [n for n in others if is_ghi_name(table.names[n])],
        [n for n in others if find_unit(table.describe(n)) and not NOT_GHI.search(names[n])],
        [n for n in others if NAMELESS.fullmatch(names[n]) and table.cells(n)],
    )
    found = next(filter(None, tiers), None)
    if not found:
        cause = "Found no column of global horizontal irradiance (GHI)."
        raise NoColumnError(cause, "data.ghi", table)
    return _only(table, found, "Several columns could be the GHI", "data.ghi")


def find_time(table: Table, source: Source) -> list[int]:
    """One column of stamps, a date with its clock time, or the year, month and so on."""
    columns = range(len(table.names))
    named = [n for n in columns if is_time_name(table.names[n])]
    stamps = [n for n in columns if _mostly(table, n, "stamp")]
    stamps = [n for n in stamps if n in named] or stamps or _serials(table, named)
    timed = [n for n in stamps if any(_clock(cell) for cell in table.cells(n))]
    parts = stamp_parts(table, [n for n in columns if n not in stamps])
    clocks = [n for n in columns if _mostly(table, n, "clock")]
    clocks = [n for n in clocks if n in named] or clocks
    clock = clocks[:1] or [parts[part] for part in ("hour", "minute", "second") if part in parts]
    if len(clocks) > 1:
        clock = [_best_stamp(table, clocks, source)]
    clock += [n for n in columns if clock and holds_am_pm(table, n)][:1]
    if timed:
        return [_best_stamp(table, timed, source)]
    if stamps:
        return [_best_stamp(table, stamps, source), *clock]
    for date in (("year", "month", "day"), ("year", "day_of_year")):
        if all(part in parts for part in date):
            return [*(parts[part] for part in date), *clock]
    if _serials(table, [0]) and float(table.cells(0)[-1].replace(",", ".")) > EARLIEST_UNIX_TIME:
        return [0]
    raise NoColumnError("Found no column of dates and times.", "data.time", table)


def holds_am_pm(table: Table, column: int) -> bool:
    cells = {cell.upper() for cell in table.cells(column)}
    return bool(cells) and cells <= {"AM", "PM"}


def stamp_parts(table: Table, columns: Iterable[int]) -> dict[str, int]:
    """The columns that are named as a year, a month and so on."""
    parts: dict[str, int] = {}
    for column in columns:
        free = [part for part in part_names(table.names[column]) if part not in parts]
        if free and not _mostly(table, column, "text") and not _mostly(table, column, "stamp"):
            parts[free[-1] if "hour" in parts else free[0]] = column
    return parts


def _best_stamp(table: Table, columns: list[int], source: Source) -> int:
    """Of several columns of stamps: those of the right label, and those whose zone is certain."""
    label = "start" if source.label == "start" else "end"
    preferences = (
        lambda n: stated_label(table.names[n]) == label,
        lambda n: any((parse_clock(clock_part(c) or "") or (0, ""))[1] for c in table.cells(n)),
        lambda n: source.timezone in (None, "UTC") and find_zone(table.names[n]) == "UTC",
    )
    for preferred in preferences:
        columns = list(filter(preferred, columns)) or columns
    different = {tuple(table.cells(n)): n for n in reversed(columns)}
    return _only(table, sorted(different.values()), "Several columns hold times", "data.time")


def _clock(cell: str) -> float:
    if kind(cell) == "number":
        return float(cell.replace(",", ".")) > 1e8 or not cell.isdigit()
    return (parse_clock(clock_part(cell) or "") or (0, ""))[0]


def _serials(table: Table, columns: list[int]) -> list[int]:
    """Columns of Unix time, or of a spreadsheet's day numbers."""
    numeric = r"\d+([.,]\d+)?([eE]\+?\d+)?"
    return [
        n
        for n in columns
        if table.cells(n)
        and all(re.fullmatch(numeric, cell) for cell in table.cells(n))
        and float(table.cells(n)[-1].replace(",", ".")) > SMALLEST_SERIAL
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


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
