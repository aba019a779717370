"""From one document to stamped values, by the keys, the file's own word and what was learned."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from heliocast.errors import HeliocastError
from heliocast.reading.columns import (
    NoColumnError,
    find_ghi,
    find_named,
    find_time,
    matching,
    stamp_parts,
)
from heliocast.reading.documents import Document
from heliocast.reading.findings import Findings, quote
from heliocast.reading.numbers import is_missing, parse_numbers, without_missing_codes
from heliocast.reading.providers import CLEAN, SOLAR_ZONE
from heliocast.reading.source import Source
from heliocast.reading.stamps import TIME, Habits, Stamps, parse_stamps, seconds
from heliocast.reading.table import NoRowsError, Table
from heliocast.reading.units import POWER, UNITS, find_unit
from heliocast.reading.vocabulary import is_weather_name, stated_label
from heliocast.reading.zones import find_zone, localize, offsets, standard_zone
from heliocast.sun import CLEAR_SKY_MODELS

UNREADABLE_SHARE = 0.05
PAST = "past:"


@dataclass(frozen=True)
class Extract:
    """`values` has `stamp` (UTC), `ghi`, perhaps `clear_sky` and `flag`, and `past:NAME` columns.

    `units` has the unit of each column of irradiance. `zone` is None if the stamps carry offsets.
    `length` is an interval's, where the file gives both its ends. `weather` names the columns
    that could serve as `data.past`.
    """

    source: Source
    values: pd.DataFrame
    units: dict[str, str]
    zone: str | None
    length: pd.Timedelta | None
    weather: tuple[str, ...]


def extract(document: Document, source: Source, findings: Findings) -> Extract:
    table, provider = document.table, document.provider
    other_format = source.layout.get("format", provider.name) != provider.name
    if provider is CLEAN:
        # Our own table is already calibrated and converted, whatever its origin needed.
        scale = None if other_format else source.scale
        source = replace(source, time=None, ghi=None, label=None, unit=None, scale=scale)
    time = _time_columns(document, source)
    columns = {"ghi": _ghi_column(document, source, time, other_format)}
    columns |= _further_columns(document, source)
    starts = [n for n in _start_columns(table, time) if n not in columns.values()]
    cells = table.read([*time, *columns.values(), *starts])
    habits = Habits(source.timezone, source.date_order, source.layout.get("packed_clock", False))
    stamps = _read_stamps(table, {n: cells[n] for n in time}, habits, findings)

    stated = _statements(document, source, time, columns["ghi"], stamps)
    source = _settle(source, stated, findings)
    values, decimal = _read_values({key: cells[n] for key, n in columns.items()}, source, findings)
    if provider.typical:
        stamps = _on_one_year(stamps, findings)
    values["stamp"], zone = _instants(stamps, source, findings)
    length = None
    if starts:
        first = parse_stamps({"stamp": cells[starts[0]].iloc[:1]}, stamps.habits)
        length = pd.Timedelta(stamps.wall[0] - first.wall[0])
    layout = {"format": provider.name, "stated": stated, "decimal": decimal}
    resolved = replace(
        source,
        time=tuple(table.names[n] for n in time),
        ghi=table.names[columns["ghi"]],
        date_order=stamps.habits.date_order,
        layout=source.layout | layout | {"packed_clock": stamps.habits.packed_clock},
    )
    units = _units(document, columns, source.unit or POWER)
    weather = tuple(filter(is_weather_name, dict.fromkeys(table.names)))
    return Extract(resolved, values[values["stamp"].notna()], units, zone, length, weather)


def _time_columns(document: Document, source: Source) -> list[int]:
    table, names = document.table, source.time
    if document.provider.reader and table.names[0] == "time" and not table.preamble:
        return [0]
    if not names or (source.layout and not set(names) <= set(table.names)):
        names = document.provider.time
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
    if source.ghi and (source.ghi in table.names or not other_format):
        return find_named(table, source.ghi, "data.ghi")
    known = [table.names.index(name) for name in provider.ghi if name in table.names]
    column = known[0] if known else find_ghi(table, time)
    if source.ghi and source.unit != POWER and not _stated_unit(document, column):
        cause = f"There is no column {quote(source.ghi)} in {source.unit}, as there was before."
        raise NoColumnError(cause, "data.ghi, and its unit with data.unit", table)
    return column


def _further_columns(document: Document, source: Source) -> dict[str, int]:
    table, columns = document.table, {}
    if source.clear_sky and source.clear_sky not in CLEAR_SKY_MODELS:
        own = document.provider is CLEAN and "clear_sky" in table.names
        name = "clear_sky" if own else source.clear_sky
        columns["clear_sky"] = find_named(table, name, "data.clear_sky (or choose ineichen, bird)")
    for typed in source.past or ():
        for name in [typed] if matching(table, typed) else re.split(r" *[,;] *", typed):
            shares = [column for column in table.names if column.startswith(f"{name}=")]
            for wanted in shares or [name]:
                columns[PAST + wanted] = find_named(table, wanted, "data.past")
    if document.provider is CLEAN:
        columns["flag"] = find_named(table, "flag", "data.path")
    return columns


def _read_stamps(
    table: Table, cells: dict[int, pd.Series], habits: Habits, findings: Findings
) -> Stamps:
    named = stamp_parts(table, cells)
    if "year" in named and ("day_of_year" in named or {"month", "day"} <= named.keys()):
        clock = [n for n in cells if n not in named.values()]
        roles = dict(zip(["hour"], clock, strict=False)) | named
    elif len(cells) > 4 or (len(cells) > 2 and all(len(c) <= 4 for c in table.cells(min(cells)))):
        roles = dict(zip(["year", "month", "day", "hour", "minute", "second"], cells, strict=False))
    else:
        roles = dict(zip(["stamp", "hour", "minute", "second"], cells, strict=False))
    stamps = parse_stamps({role: cells[n] for role, n in roles.items()}, habits)
    first = next(iter(cells.values()))
    unread = np.isnat(stamps.wall)
    # A footer or a repeated header has no stamp, and is no loss.
    failed = first[unread].astype("str").str.match(r"\W*(\d|\w+\W+\d+\W+\d)").to_numpy(bool)
    if failed.sum() > max(1, UNREADABLE_SHARE * len(first)) or (unread.all() and len(first)):
        row = np.flatnonzero(unread)[failed.argmax()]
        example = " ".join(str(column.iloc[row]) for column in cells.values())
        raise HeliocastError(
            f"{max(failed.sum(), unread.all() * len(first)):,} stamps are unreadable, such as "
            f"{quote(example)} in row {first.index[row]}. Check data.time and data.date_order, "
            "or write the stamps as 2024-01-31 13:00."
        )
    if unread.all():
        raise NoRowsError
    findings.count("rows with unreadable stamps dropped", failed.sum())
    return stamps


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


def _settle(source: Source, stated: dict[str, Any], findings: Findings) -> Source:
    """A key wins over the file, unless the file says other than the one that the key was for."""
    before, settled = source.layout.get("stated"), {}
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
    return ({"clear_sky": unit} if "clear_sky" in columns else {}) | units | {"ghi": unit}


def _read_values(
    cells: dict[str, pd.Series], source: Source, findings: Findings
) -> tuple[pd.DataFrame, str | None]:
    values: dict[str, Any] = {}
    decimal, categories = source.layout.get("decimal"), source.layout.get("categories")
    for key, column in cells.items():
        numbers, unreadable, decimal = parse_numbers(column, decimal)
        wordy = unreadable.sum() > np.isfinite(numbers).sum()
        name = key.removeprefix(PAST)
        if key == "flag" or (key != name and (wordy if categories is None else name in categories)):
            texts = column.astype("str").fillna("").str.strip()
            values[key] = texts.mask(is_missing(texts)).array
            continue
        misread = column[unreadable].astype("str").str.contains(r"\d")
        if misread.sum() > max(1, UNREADABLE_SHARE * np.isfinite(numbers).sum()):
            raise HeliocastError(
                f"The {name} column holds {misread.sum():,} cells that are no numbers, such as "
                f"{quote(column[misread.idxmax()])} in row {misread.idxmax()}. "
                f"Mend them, or choose another column with data.{key.partition(':')[0]}."
            )
        values[key] = without_missing_codes(numbers)
        coded = np.isnan(values[key]).sum() - np.isnan(numbers).sum()
        findings.count(f"missing-value codes in {name} read as missing", coded)
        findings.count(f"cells of text in {name} read as missing", unreadable.sum())
    return pd.DataFrame(values), decimal


def _on_one_year(stamps: Stamps, findings: Findings) -> Stamps:
    """A typical year takes each month from another year."""
    wall = stamps.wall
    months = wall.astype("datetime64[M]")
    year = int(wall[0].astype("datetime64[Y]").astype(int))
    year += (1970 + year) % 4 == 0
    moved = (12 * year + months.astype(int) % 12).astype("datetime64[M]").astype(TIME)
    moved = moved + (wall - months.astype(TIME))
    if len(moved) > 1 and moved[-1] < moved[-2]:
        moved[-1] += np.timedelta64(365, "D")  # 24:00 on 31 December
    jumps = np.abs(np.diff(wall)) > np.timedelta64(300, "D")
    if not jumps.any() or not (np.diff(moved) > np.timedelta64(0)).all():
        return stamps
    findings.warn(
        "This is a typical year, spliced from months of different years: it is no measured "
        f"series. Its rows are put on {1970 + year}."
    )
    return replace(stamps, wall=moved)


def _instants(stamps: Stamps, source: Source, findings: Findings) -> tuple[np.ndarray, str | None]:
    instants = stamps.wall - seconds(stamps.offset * 3600)
    naive = np.isnan(stamps.offset) & ~np.isnat(stamps.wall)
    if not naive.any():
        return instants, None
    wall, zone = stamps.wall[naive], source.timezone
    days = wall.astype("datetime64[D]")
    if zone is None and (not stamps.has_clock or (len(wall) > 2 and (wall == days).all())):
        zone = source.local_timezone or standard_zone(source.longitude or 0)  # dates are local days
    if zone is None:
        raise HeliocastError(
            f"Stamps such as {pd.Timestamp(wall[0])} carry no time zone. Give the zone of the "
            "logger's clock: data.timezone=UTC, a fixed offset such as data.timezone=UTC-06:00, "
            "or one with summer time such as data.timezone=Europe/Berlin."
        )
    instants[naive] = localize(wall, zone, findings)
    return instants, zone
