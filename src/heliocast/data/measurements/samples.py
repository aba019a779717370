"""From one document to dated values, by the keys, the file's own word and what was learned.

The columns that the keys select, found in a live file as they were at training.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import CLEAR_SKY_MODELS
from heliocast.data.findings import Findings, listing, quote
from heliocast.data.site_data import Layout, Station
from heliocast.data.sources import require_one_target
from heliocast.data.tables import long_tables
from heliocast.data.tables.columns import (
    NoColumnError,
    find_ghi,
    find_named,
    find_time,
    fold,
    matching,
)
from heliocast.data.tables.documents import Document, settle, stated_unit, statements_of
from heliocast.data.tables.numbers import PAST, read_values
from heliocast.data.tables.providers import CLEAN
from heliocast.data.tables.table import NoRowsError, Table
from heliocast.data.tables.time_columns import on_one_year, read_timestamps, to_instants
from heliocast.data.tables.timestamps import Habits, Timestamps, parse_timestamps
from heliocast.data.tables.units import (
    IRRADIANCE_UNIT,
    IRRADIANCE_UNITS,
    METER_UNITS,
    POWER_UNIT,
    find_meter_unit,
    find_unit,
)
from heliocast.data.tables.vocabulary import (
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


@dataclass(frozen=True)
class Extract:
    """`values` has `timestamp` (UTC), `value`, perhaps `clear_sky` and `flag`, and `past:NAME`.

    `units` has the unit of each column that is to be converted. `zone` is None if the timestamps
    carry offsets. `length` is an interval's, where the file gives both its ends. `weather` names
    the columns that could serve as `data.past`.
    """

    source: Source
    layout: Layout
    values: pd.DataFrame
    units: dict[str, str]
    zone: str | None
    length: pd.Timedelta | None
    weather: tuple[str, ...]


def extract(
    document: Document, source: Source, trained: Station | None, findings: Findings
) -> Extract:
    table, layout = document.table, trained.layout if trained else None
    source = _for_clean_table(table, source, trained) if document.provider is CLEAN else source
    _require_consistent(source, trained)
    time = time_columns(document, source, trained)
    value = value_column(document, source, trained, time)
    weather = weather_names(document)
    if source.past == ("all",):
        used = {source.clear_sky, *(table.names[n] for n in (*time, value))}
        source = replace(source, past=tuple(name for name in weather if name not in used))
        findings.note(f"data.past=all found these columns: {listing(source.past or ['none'])}.")
    further = further_columns(document, source, trained, findings)
    columns = {"value": value} | {key: n for key, n in further.items() if n is not None}
    if columns.get("clear_sky") == value:
        raise HeliocastError(
            "data.clear_sky names the measurements, which are not known in advance. "
            "Name a column of modelled clear sky, or leave that key out."
        )
    starts = [n for n in _start_columns(table, time) if n not in columns.values()]
    where = long_tables.where_columns(table, source.where)
    needed = [*time, *columns.values(), *starts, *where]
    labels = long_tables.label_columns(table, set(needed))
    cells = long_tables.keep_rows(table, table.read([*needed, *labels]), where)

    times = {n: cells[n] for n in time}
    timestamps = read_timestamps(table, times, _habits(source, layout), findings, cells[value])
    if not (dated := ~np.isnat(timestamps.wall)).all():
        cells, timestamps = {n: each[dated] for n, each in cells.items()}, timestamps[dated]
    beside = {n: cells[n] for n in labels}
    long_tables.require_one_series(table, beside, timestamps.wall, cells[value])

    in_rows = long_tables.unit_in_rows(table, {n: cells[n] for n in (*labels, *where)})
    stated = statements_of(document, source, time, value, timestamps.has_clock, in_rows)
    if source.ignore_offset or not np.isnan(timestamps.offset).any():
        stated["timezone"] = None
    before = _stated_before(trained, stated, [table.names[n] for n in (value, *time)])
    source = settle(source, stated, before, findings)
    instants, zone = _instants(document, timestamps, source, findings)
    target = "power" if source.power else "ghi"
    chosen = {key: cells[n] for key, n in columns.items()}
    values, decimal = read_values(chosen, target, layout, findings)
    values = _with_gaps(values, [key for key in further if key not in columns], layout)
    values["timestamp"] = pd.Series(instants, copy=False)
    if (skipped := np.isnat(instants)).all():
        raise NoRowsError
    if skipped.any():
        values = values[~skipped].reset_index(drop=True)
    length = None
    if starts:
        first = parse_timestamps({"timestamp": cells[starts[0]].iloc[:1]}, timestamps.habits)
        length = pd.Timedelta(timestamps.wall[0] - first.wall[0])

    habits, names = timestamps.habits, {key: table.names[n] for key, n in columns.items()}
    found = Layout(document.provider.name, stated, decimal, habits.packed_clock)
    found = replace(found, minute_clock=habits.minute_clock, columns=names)
    resolved: dict[str, Any] = {target: names["value"]}
    resolved |= {"time": tuple(table.names[n] for n in time), "date_order": habits.date_order}
    units = _units(table, columns, source)
    return Extract(replace(source, **resolved), found, values, units, zone, length, weather)


def _for_clean_table(table: Table, source: Source, trained: Station | None) -> Source:
    """Our own table is already filtered, converted and calibrated, whatever its origin needed."""
    converted: dict[str, Any] = dict.fromkeys(
        ["time", "ghi", "label", "unit", "counter", "where", "ignore_offset"]
    )
    if trained and trained.layout.format != CLEAN.name:
        converted["scale"] = None
    names = [name.lower() for name in table.names]
    if source.power or "ghi" not in names:
        converted |= {"power": "power", "unit": POWER_UNIT}
    return replace(source, **converted)


def _require_consistent(source: Source, trained: Station | None) -> None:
    """These keys may come from a saved model and from the command line, so they meet only here."""
    if trained and bool(source.power) != bool(trained.source.power):
        target = "a meter's power" if trained.source.power else "irradiance"
        raise HeliocastError(
            f"This model forecasts {target}, and the data is of the other kind. "
            "Check data.path, data.power and data.ghi, or train a model on this data."
        )
    require_one_target(source)
    if source.ignore_offset and not source.timezone:
        raise HeliocastError(
            "data.ignore_offset=true needs the zone that the clock really follows. "
            "Give it too, as in data.timezone=America/Denver."
        )


def _start_columns(table: Table, time: list[int]) -> list[int]:
    """The `start` beside an `end`: it gives the step of a file with a single row."""
    paired = [table.names[n] for n in time] == ["end"] and "start" in table.names
    return [table.names.index("start")] if paired else []


def _habits(source: Source, layout: Layout | None) -> Habits:
    habits = Habits(source.timezone, source.date_order, ignore_offset=bool(source.ignore_offset))
    if layout is None:
        return habits
    return replace(habits, packed_clock=layout.packed_clock, minute_clock=layout.minute_clock)


def _stated_before(
    trained: Station | None, stated: dict[str, Any], names: list[str]
) -> dict[str, Any] | None:
    """What the training file stated.

    A model that was saved without `Layout.columns` was read by fewer rules. Where its own columns
    state something only now, its keys already allow for that.
    """
    if trained is None:
        return None
    layout, source = trained.layout, trained.source
    if not layout.columns and names == [source.power or source.ghi, *(source.time or ())]:
        return {key: layout.stated[key] or stated[key] for key in stated}
    return layout.stated


def _instants(
    document: Document, timestamps: Timestamps, source: Source, findings: Findings
) -> tuple[np.ndarray, str | None]:
    provider = document.provider
    if provider.typical:
        timestamps = on_one_year(timestamps, findings)
    if provider.earlier_clock and source.timezone == provider.timezone:
        until, hours = provider.earlier_clock
        ahead = (timestamps.wall < np.datetime64(until)) * np.timedelta64(hours, "h")
        if ahead.any():
            findings.note(f"Before {until}, {provider.name}'s timestamps are in UTC{hours:+d}.")
        timestamps = replace(timestamps, wall=timestamps.wall - ahead)
    return to_instants(timestamps, source, findings)


def _with_gaps(values: pd.DataFrame, absent: list[str], layout: Layout | None) -> pd.DataFrame:
    """With an empty column for each that a live file lacks."""
    for key in absent:
        is_category = layout is not None and key.partition(":")[2] in layout.categories
        values[key] = pd.Series(np.nan, values.index, "str" if is_category else float)
    return values


def _units(table: Table, columns: dict[str, int], source: Source) -> dict[str, str]:
    own = {key: find_unit(table.describe(n)) or "" for key, n in columns.items()}
    units = {key: unit for key, unit in own.items() if unit in IRRADIANCE_UNITS}
    units["value"] = source.unit or IRRADIANCE_UNIT
    if "clear_sky" in columns:
        metered = find_meter_unit(table.describe(columns["clear_sky"])) if source.power else None
        units.setdefault("clear_sky", metered if metered in METER_UNITS else units["value"])
    return units
