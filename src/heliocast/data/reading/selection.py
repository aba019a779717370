"""The columns that the keys select, found in a live file as they were at training."""

import re

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import CLEAR_SKY_MODELS
from heliocast.data.findings import Findings, listing, quote
from heliocast.data.measurements import Station
from heliocast.data.reading.columns import (
    NoColumnError,
    find_ghi,
    find_named,
    find_time,
    fold,
    matching,
)
from heliocast.data.reading.documents import Document
from heliocast.data.reading.providers import CLEAN
from heliocast.data.reading.statements import stated_unit
from heliocast.data.reading.table import Table
from heliocast.data.reading.units import IRRADIANCE_UNIT, find_meter_unit, find_unit
from heliocast.data.reading.values import PAST
from heliocast.data.reading.vocabulary import (
    bare_name,
    is_power_name,
    is_weather_name,
    words,
)


def time_columns(document: Document, source: Source, trained: Station | None) -> list[int]:
    table, provider, names = document.table, document.provider, source.time
    if provider.reader and table.names[0] == "time" and not table.preamble:
        return [0]
    if not names or (trained and not set(names) <= set(table.names)):
        names = (provider.time,) if provider.time in table.names else ()
    if len(names) == 1 and not matching(table, names[0]):
        names = tuple(names[0].split(","))
    found = [find_named(table, name.strip(), "data.time") for name in names]
    return found or find_time(table, source)


def value_column(
    document: Document, source: Source, trained: Station | None, time: list[int]
) -> int:
    """The column of the GHI or the power."""
    table, provider = document.table, document.provider
    key, wanted = ("data.power", source.power) if source.power else ("data.ghi", source.ghi)
    saved = (trained.source.power or trained.source.ghi) if trained else None
    other_format = trained is not None and trained.layout.format != provider.name
    if wanted and (name := _name_now(table, wanted, saved)):
        return find_named(table, name, key)
    if wanted and (source.power or not other_format):
        raise NoColumnError(f"There is no column {quote(wanted)}.", key, table)
    names = list(map(words, table.names))
    known = [names.index(words(name)) for name in provider.ghi if words(name) in names]
    column = known[0] if known else _ghi_but_no_meter(table, time, source)
    if wanted and source.unit != IRRADIANCE_UNIT and not stated_unit(document, column, False):
        cause = f"There is no column {quote(wanted)} in {source.unit}, as there was before."
        raise NoColumnError(cause, "data.ghi, and its unit with data.unit", table)
    return column


def _ghi_but_no_meter(table: Table, time: list[int], source: Source) -> int:
    meters = [n for n in range(len(table.names)) if n not in time and _is_meter(table, n)]
    try:
        column = find_ghi(table, time, exclude=[] if source.unit else meters)
    except NoColumnError:
        if not meters:
            raise
        raise NoColumnError(
            "Found no column of irradiance, but some that look like a meter's: "
            f"{listing((quote(table.names[n]) for n in meters), 5)}.",
            "data.power to forecast the plant's power, or with data.ghi if it is irradiance",
            table,
        ) from None
    return column


def _is_meter(table: Table, column: int) -> bool:
    """Whether it is named as power or energy, or has a meter's unit and no name of irradiance."""
    name, described = table.names[column], table.describe(column)
    if find_unit(described) or re.search(r"\b(ghi|glob|rad|irr|pyr|slr|sw)", words(name)):
        return False
    return is_power_name(name) or bool(find_meter_unit(described))


def weather_names(document: Document) -> tuple[str, ...]:
    """The columns that look fit for `data.past`."""
    own = re.compile(document.provider.weather or "(?!)")
    names = dict.fromkeys(document.table.names)
    return tuple(name for name in names if is_weather_name(name) or own.fullmatch(name))


def further_columns(
    document: Document, source: Source, trained: Station | None, findings: Findings
) -> dict[str, int | None]:
    """The columns of `data.clear_sky` and `data.past`. A live file goes on without one: None."""
    table, saved = document.table, trained.layout.columns if trained else {}
    columns: dict[str, int | None] = {}

    def find(key: str, wanted: str, setting: str) -> None:
        name = _name_now(table, wanted, saved.get(key))
        columns[key] = find_named(table, name or wanted, setting) if name or not trained else None

    if source.clear_sky and source.clear_sky not in CLEAR_SKY_MODELS:
        own = document.provider is CLEAN and "clear_sky" in table.names
        find("clear_sky", "clear_sky" if own else source.clear_sky, "data.clear_sky")
    for typed in source.past or ():
        whole = PAST + typed in saved or matching(table, typed)
        for name in [typed] if whole else re.split(r" *[,;] *", typed):
            shares = [column for column in table.names if column.startswith(f"{name}=")]
            for wanted in shares or [name]:
                find(PAST + wanted, wanted, "data.past")
                if columns[PAST + wanted] is None:
                    findings.warn(
                        f"The column {quote(wanted)} of data.past is absent: it is a gap."
                    )
    if document.provider is CLEAN:
        columns["flag"] = find_named(table, "flag", "data.path")
    return columns


def _name_now(table: Table, wanted: str, saved: str | None) -> str | None:
    """The name to look for, or None if there is no such column.

    Where `wanted` meant the column `saved` at training, only that column will do, in any unit.
    Another that happens to hold its name, as `ghi_std` holds `ghi`, is another quantity.
    """
    if wanted in table.names:
        return wanted
    if saved is None or fold(wanted) not in fold(saved):
        return wanted if matching(table, wanted) else None
    same = [name for name in table.names if bare_name(name) == bare_name(saved)]
    if len(set(same)) > 1 and saved not in same:
        raise HeliocastError(f"Several columns could be {quote(saved)}: {listing(same)}. Name one.")
    return saved if saved in same else next(iter(same), None)
