"""From one document to stamped values, by the keys, the file's own word and what was learned."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import CLEAR_SKY_MODELS
from heliocast.data.findings import Findings, quote
from heliocast.data.layout import Layout
from heliocast.data.reading.columns import (
    NoColumnError,
    find_ghi,
    find_named,
    find_time,
    matching,
)
from heliocast.data.reading.documents import Document
from heliocast.data.reading.instants import on_one_year, read_stamps, to_instants
from heliocast.data.reading.providers import CLEAN, SOLAR_ZONE
from heliocast.data.reading.stamps import Habits, Stamps, parse_stamps
from heliocast.data.reading.table import Table
from heliocast.data.reading.units import POWER, UNITS, find_unit
from heliocast.data.reading.values import PAST, read_values
from heliocast.data.reading.vocabulary import is_weather_name, stated_label, words
from heliocast.data.reading.zones import find_zone, offsets, standard_zone


@dataclass(frozen=True)
class Extract:
    """`values` has `stamp` (UTC), `value`, perhaps `clear_sky` and `flag`, and `past:NAME` columns.

    `units` has the unit of each column of irradiance. `zone` is None if the stamps carry offsets.
    `length` is an interval's, where the file gives both its ends. `weather` names the columns
    that could serve as `data.past`.
    """

    source: Source
    layout: Layout
    values: pd.DataFrame
    units: dict[str, str]
    zone: str | None
    length: pd.Timedelta | None
    weather: tuple[str, ...]


def extract(
    document: Document, source: Source, trained: Layout | None, findings: Findings
) -> Extract:
    table, provider = document.table, document.provider
    other_format = trained is not None and trained.format != provider.name
    if provider is CLEAN:
        # Our own table is already calibrated and converted, whatever its origin needed.
        scale = None if other_format else source.scale
        source = replace(source, time=None, ghi=None, label=None, unit=None, scale=scale)
    time = _time_columns(document, source, trained)
    columns = {"value": _ghi_column(document, source, time, other_format)}
    weather = tuple(filter(is_weather_name, dict.fromkeys(table.names)))
    if source.past == ("all",):
        used = {source.clear_sky, *(table.names[n] for n in (*time, columns["value"]))}
        source = replace(source, past=tuple(name for name in weather if name not in used))
    columns |= _further_columns(document, source, trained)
    if columns.get("clear_sky") == columns["value"]:
        raise HeliocastError(
            "data.clear_sky names the measurements, which are not known in advance. "
            "Name a column of modelled clear sky, or leave that key out."
        )
    starts = [n for n in _start_columns(table, time) if n not in columns.values()]
    cells = table.read([*time, *columns.values(), *starts])
    habits = Habits(source.timezone, source.date_order, bool(trained and trained.packed_clock))
    stamps = read_stamps(table, {n: cells[n] for n in time}, habits, findings)

    stated = _statements(document, source, time, columns["value"], stamps)
    source = _settle(source, stated, trained, findings)
    if provider.typical:
        stamps = on_one_year(stamps, findings)
    instants, zone = to_instants(stamps, source, findings)
    stamped = ~np.isnat(instants)
    _require_one_header(table, {n: column[~stamped] for n, column in cells.items()})
    rows = slice(None) if stamped.all() else stamped
    values, decimal = read_values(
        {k: cells[n][rows] for k, n in columns.items()}, trained, findings
    )
    values["stamp"] = pd.Series(instants[rows], copy=False)
    if source.clear_sky not in (None, *CLEAR_SKY_MODELS) and "clear_sky" not in values:
        values["clear_sky"] = np.nan
    length = None
    if starts:
        first = parse_stamps({"stamp": cells[starts[0]].iloc[:1]}, stamps.habits)
        length = pd.Timedelta(stamps.wall[0] - first.wall[0])
    layout = Layout(provider.name, stated, decimal, stamps.habits.packed_clock)
    resolved = replace(
        source,
        time=tuple(table.names[n] for n in time),
        date_order=stamps.habits.date_order,
    )
    named: dict[str, Any] = {"power" if source.power else "ghi": table.names[columns["value"]]}
    resolved = replace(resolved, **named)
    units = _units(document, columns, source.unit or POWER)
    return Extract(resolved, layout, values, units, zone, length, weather)


def _time_columns(document: Document, source: Source, trained: Layout | None) -> list[int]:
    table, names = document.table, source.time
    if document.provider.reader and table.names[0] == "time" and not table.preamble:
        return [0]
    if not names or (trained and not set(names) <= set(table.names)):
        names = ()
    if len(names) == 1 and not matching(table, names[0]):
        names = tuple(names[0].split(","))
    found = [find_named(table, name.strip(), "data.time") for name in names]
    return found or find_time(table, source)


def _start_columns(table: Table, time: list[int]) -> list[int]:
    """The `start` beside an `end`: it gives the step of a file with a single row."""
    paired = [table.names[n] for n in time] == ["end"] and "start" in table.names
    return [table.names.index("start")] if paired else []


def _ghi_column(document: Document, source: Source, time: list[int], other_format: bool) -> int:
    table, provider = document.table, document.provider
    if source.power:
        return find_named(table, source.power, "data.power")
    if source.ghi and (source.ghi in table.names or not other_format):
        return find_named(table, source.ghi, "data.ghi")
    names = list(map(words, table.names))
    known = [names.index(words(name)) for name in provider.ghi if words(name) in names]
    column = known[0] if known else find_ghi(table, time)
    if source.ghi and source.unit != POWER and not _stated_unit(document, column):
        cause = f"There is no column {quote(source.ghi)} in {source.unit}, as there was before."
        raise NoColumnError(cause, "data.ghi, and its unit with data.unit", table)
    return column


def _further_columns(document: Document, source: Source, trained: Layout | None) -> dict[str, int]:
    table, columns = document.table, {}
    if source.clear_sky and source.clear_sky not in CLEAR_SKY_MODELS:
        own = document.provider is CLEAN and "clear_sky" in table.names
        name = "clear_sky" if own else source.clear_sky
        # A live forecast goes on without the column, as it does where the column is empty.
        if matching(table, name) or not trained:
            columns["clear_sky"] = find_named(table, name, "data.clear_sky")
    for typed in source.past or ():
        for name in [typed] if matching(table, typed) else re.split(r" *[,;] *", typed):
            shares = [column for column in table.names if column.startswith(f"{name}=")]
            for wanted in shares or [name]:
                columns[PAST + wanted] = find_named(table, wanted, "data.past")
    if document.provider is CLEAN:
        columns["flag"] = find_named(table, "flag", "data.path")
    return columns


def _require_one_header(table: Table, unstamped: dict[int, pd.Series]) -> None:
    """Exports that were joined repeat their header, and its columns must not have moved."""
    for column, cells in unstamped.items():
        moved = cells[cells.astype("str").isin(set(table.names) - {table.names[column]})]
        if len(moved):
            raise HeliocastError(
                f"Row {moved.index[0]} is a header with the columns in another order. "
                "Split the file there, and point data.path at the folder of its parts."
            )


def _stated_unit(document: Document, column: int) -> str | None:
    """The unit in the column's name, under it, or in a line about it; else the provider's."""
    table = document.table
    lines = [" ".join(row).lstrip("# ") for row in table.preamble]
    about = [line for line in lines if re.match(rf"{re.escape(table.names[column])}\s", line)]
    return next(filter(None, map(find_unit, [table.describe(column), *about])), None) or (
        document.provider.unit
    )


def _statements(
    document: Document, source: Source, time: list[int], ghi: int, stamps: Stamps
) -> dict[str, Any]:
    """What the file says of itself."""
    table, provider = document.table, document.provider
    zone = find_zone(" ".join(map(table.describe, time))) or document.timezone or provider.timezone
    if zone == SOLAR_ZONE:
        zone = standard_zone(document.place.get("longitude", source.longitude or 0))
    label = next(filter(None, (stated_label(table.names[n]) for n in time)), None)
    return {
        "timezone": zone if np.isnan(stamps.offset).any() else None,
        "label": label or (provider.label if stamps.has_clock else None),
        "unit": _stated_unit(document, ghi),
    }


def _settle(
    source: Source, stated: dict[str, Any], trained: Layout | None, findings: Findings
) -> Source:
    """A key wins over the file, unless the file says other than the one that the key was for."""
    before, settled = trained.stated if trained else None, {}
    for key, said in stated.items():
        given = getattr(source, key)
        changed = before is not None and before[key] != said
        settled[key] = said if said and (changed or not given) else given
        if said and given and before is None and not _same(key, said, given):
            say = findings.note if key == "label" else findings.warn
            say(f"data.{key}={given} is used as given, though the file suggests {said}.")
    if settled["unit"] not in (None, *UNITS):
        raise HeliocastError(
            f"The GHI is in {settled['unit']}. Give data.unit, one of {', '.join(UNITS)}, "
            "and the factor that converts to it as data.scale."
        )
    return replace(source, **settled)


def _same(key: str, said: str, given: str) -> bool:
    if key == "timezone":
        return set(offsets(said).values()) == set(offsets(given).values())
    return said == given


def _units(document: Document, columns: dict[str, int], unit: str) -> dict[str, str]:
    own = {key: find_unit(document.table.describe(n)) for key, n in columns.items()}
    units = {key: found for key, found in own.items() if found and found in UNITS}
    return ({"clear_sky": unit} if "clear_sky" in columns else {}) | units | {"value": unit}
