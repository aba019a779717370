"""From one table of forecasts to rows with times in UTC and variables in pvlib's units.

From when each forecast value was in hand. It is read or declared, and never guessed.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, format_duration, parse_duration, parse_instant
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.findings import Findings, quote
from heliocast.data.tables.documents import Document, read_numbers, read_times
from heliocast.data.tables.table import Table, kind
from heliocast.data.tables.timestamps import find_zone
from heliocast.data.tables.units import UNITS, find_unit
from heliocast.data.tables.vocabulary import stated_label, words
from heliocast.data.weather import columns
from heliocast.data.weather.columns import ISO_TIME, given_issue_time
from heliocast.data.weather.variables import SUM, VARIABLES, in_pvlib_units

OPEN_METEO = "Open-Meteo"
NAME_TIME = re.compile(r"(?<!\d)(20\d\d)-?(\d\d)-?(\d\d)[T_ -]?(\d\d)(?:[:_h-]?(\d\d))?")
LONGEST_REPLY = 16 * DAY
GLOBAL_MODEL_DELAY = 6 * HOUR


@dataclass(frozen=True)
class RunOrigin:
    """A table and the file that it came from, which is None for a frame or for joined files."""

    document: Document
    file: Path | None


def with_availability(
    rows: pd.DataFrame, origin: RunOrigin, source: Source, previous_day: int, findings: Findings
) -> pd.DataFrame:
    """`rows` with an `issue_time`, an `available_time` and a `series` for each.

    A series is what may be resampled together: one run, or the values at one fixed lead. It is
    numbered by its issue time in microseconds, or by a negative number for a lead.

    Args:
        rows: `time`, and `issue_time` and `available_time` where the table has them.
        previous_day: The N of Open-Meteo's `_previous_dayN`, or 0.
    """
    delay, lead = _duration(source.nwp_delay, "delay"), _duration(source.nwp_lead, "lead")
    if previous_day:
        issued = rows["time"] - previous_day * DAY
        delay = _delay_of_previous_day(previous_day, delay, lead, findings)
        return rows.assign(issue_time=issued, available_time=issued + delay, series=-previous_day)
    rows = rows.assign(**_stated(origin, source, rows, delay is not None, findings))
    if "issue_time" not in rows and "available_time" not in rows:
        if lead is not None:
            _warn_if_stitched(rows, origin, lead, findings)
            known = rows["time"] - lead
            return rows.assign(issue_time=known, available_time=known, series=-1)
        rows = rows.assign(available_time=_saved_at(rows, origin, findings))
    if "issue_time" not in rows:
        rows = rows.assign(issue_time=rows["available_time"])
    rows = rows.assign(available_time=_available(rows, delay, findings))
    if lead is not None:
        findings.note("data.nwp_lead is not used for forecasts that say when they were issued.")
    dated = rows.dropna(subset=["issue_time", "available_time"])
    if len(dated) < len(rows):
        findings.warn(
            f"Left out {len(rows) - len(dated):,} forecast rows that do not say when they were "
            "issued or available."
        )
    return dated.assign(series=dated["issue_time"].dt.as_unit("us").astype("int64"))


def _duration(text: str | None, name: str) -> pd.Timedelta | None:
    return None if text is None else parse_duration(text, f"data.nwp_{name}", zero=True)


def _stated(
    origin: RunOrigin, source: Source, rows: pd.DataFrame, has_delay: bool, findings: Findings
) -> dict[str, pd.Timestamp]:
    """The times that hold for a whole table: from the key, its header or its file's name."""
    zone, stated = source.nwp_timezone or "UTC", {}
    for key, value, *_ in (row for row in origin.document.table.preamble if len(row) > 1):
        name = words(key).replace(" ", "_")
        if name in ("issue_time", "available_time") and ISO_TIME.match(value):
            stated[name] = parse_instant(value, name, zone)
    if given := given_issue_time(source):
        stated["issue_time"] = parse_instant(given, "data.nwp_issue_time", zone)
    undated = not stated and {"issue_time", "available_time"}.isdisjoint(rows)
    if undated and has_delay and source.nwp_lead is None and origin.file:
        named = _time_in_name(origin.file.name, zone)
        if named is not None and rows["time"].max() - named <= LONGEST_REPLY + DAY:
            findings.note(f"Each run's issue time is the time in its file's name, in {zone}.")
            stated["issue_time"] = named
    return {name: time for name, time in stated.items() if name not in rows}


def _time_in_name(name: str, zone: str) -> pd.Timestamp | None:
    found = NAME_TIME.findall(name)
    if len(found) != 1:
        return None
    year, month, day, hour, minute = found[0]
    try:
        return parse_instant(f"{year}-{month}-{day}T{hour}:{minute or '00'}", "name", zone)
    except HeliocastError:
        return None


def _available(rows: pd.DataFrame, delay: pd.Timedelta | None, findings: Findings) -> pd.Series:
    stated = rows.get("available_time")
    if stated is None or stated.isna().all():
        if delay is None:
            raise HeliocastError(
                "The forecasts do not say when each run was in hand. Give the time from its issue "
                "until then, such as data.nwp_delay=7h (global models take 4 to 9 h), or add a "
                "column available_time."
            )
        return rows["issue_time"] + delay
    if (early := stated < rows["issue_time"]).any():
        raise HeliocastError(
            f"The run issued at {rows['issue_time'][early].iloc[0]} is said to be available "
            "before that. Check the column available_time and data.nwp_issue_time."
        )
    if delay is None:
        return stated
    findings.note("The forecasts' own available_time is used, rather than data.nwp_delay.")
    return stated.fillna(rows["issue_time"] + delay)


def _delay_of_previous_day(
    days: int, delay: pd.Timedelta | None, lead: pd.Timedelta | None, findings: Findings
) -> pd.Timedelta:
    """Such a value is from a run `days` older than its time, which still had to be delivered."""
    if delay is not None:
        return delay
    if lead is None:
        raise HeliocastError(
            f"A value of _previous_day{days} is from a run issued {24 * days} h before its time, "
            "and was in hand only after that run's delay. Give the delay, such as "
            "data.nwp_delay=6h for a global model, or 9h for ECMWF."
        )
    longest = days * DAY - GLOBAL_MODEL_DELAY
    if lead > longest:
        findings.warn(
            f"A value of _previous_day{days} is in hand only about {longest / HOUR:g} h before its "
            f"time, so that is used for data.nwp_lead={format_duration(lead)}. Give the weather "
            "model's delay as data.nwp_delay instead."
        )
    return days * DAY - min(lead, longest)


def _warn_if_stitched(
    rows: pd.DataFrame, origin: RunOrigin, lead: pd.Timedelta, findings: Findings
) -> None:
    span = rows["time"].max() - rows["time"].min()
    if origin.document.provider.name == OPEN_METEO and span > LONGEST_REPLY and lead:
        findings.warn(
            "This Open-Meteo reply is longer than any forecast, so it is reanalysis, or stitched "
            "from the first hours of many runs. Its values were not known "
            f"{format_duration(lead)} ahead, and a model that learns from them trusts forecasts "
            "far too much. Get real runs with heliocast fetch source=open-meteo since=DATE."
        )


def _saved_at(rows: pd.DataFrame, origin: RunOrigin, findings: Findings) -> pd.Timestamp:
    """A reply was surely in hand when its file was last written. Copying only makes that later."""
    if origin.file and origin.document.provider.name == OPEN_METEO:
        saved = pd.Timestamp(int(origin.file.stat().st_mtime), unit="s", tz="UTC")
        if rows["time"].max() - LONGEST_REPLY <= saved < rows["time"].max():
            findings.note("Each Open-Meteo reply counts as available from when it was saved.")
            return saved
    raise HeliocastError(
        "The forecasts have no issue times, so nothing says when they were known. For runs, give "
        "data.nwp_issue_time (a column, or one run's time such as 2025-09-01T00:00Z) and "
        "data.nwp_delay. For a plain series, give how long before its time each value was known, "
        "such as data.nwp_lead=24h."
    )


ACCUMULATED = "accumulated"
# The columns of `Forecasts.rows` that are no variables.
TIMES = ["time", "issue_time", "available_time", "series", "label", "start", "end"]
MAX_DISTANCE = 50  # km
KM_PER_DEGREE = 111.2


@dataclass(frozen=True)
class RunRows:
    """Rows as a file has them, and what was learned in reading it.

    Attributes:
        rows: `time` as written and its `label`; `issue_time`, `available_time` and `series`; and
            the variables, of which amounts per interval start with `SUM`.
        unit: That of the GHI in the file.
        timezone: That of its timestamps, or None if they carry offsets.
        names: The variables' names, both old and new.
    """

    rows: pd.DataFrame
    unit: str
    timezone: str | None
    names: frozenset[str]


def read_table(origin: RunOrigin, source: Source, site: Site, findings: Findings) -> RunRows:
    document, table = origin.document, origin.document.table
    times = columns.find_times(table, source)
    by_day = columns.find_variables(table, times, source)
    place = columns.find_place(table)
    used = {n for variables in by_day.values() for n in variables.values()}
    cells = table.read(sorted({*times.all, *place.values(), *used}))
    is_daily = columns.holds_dates(table, times.valid)
    zone = _timezone(document, times.valid, source) or (site.local_timezone if is_daily else None)
    valid = read_times(
        document,
        {n: cells[n] for n in times.valid},
        findings,
        timezone=zone,
        date_order=source.date_order,
    )
    coordinates = {name: cells[n] for name, n in place.items()}
    kept = valid.notna() & _at_nearest_place(document, coordinates, site, findings)
    if not kept.all():
        cells = {n: column[kept] for n, column in cells.items()}
    base = pd.DataFrame({"time": valid[kept]})
    for name, found in (("issue_time", times.issue), ("available_time", times.available)):
        if found:
            base[name] = _run_times(
                document, {n: cells[n] for n in found}, zone, source.date_order, findings
            )
    parts, names = [], set()
    for day, variables in by_day.items():
        ghi = variables["ghi"]
        unit = _unit(document, ghi, source)
        values = _values(table, cells, variables, unit, findings)
        if source.nwp_label == ACCUMULATED and SUM + "ghi" not in values:
            raise HeliocastError(
                "Accumulated radiation is an energy. Give its unit, such as data.nwp_unit=J/m2."
            )
        label = _label(document, times.valid, ghi, source) or ("start" if is_daily else "end")
        rows = base.assign(label=pd.Categorical([label]).repeat(len(base)), **values)
        parts.append(with_availability(rows, origin, source, day, findings))
        names |= {*variables, *(table.names[n] for n in variables.values())}
    return RunRows(pd.concat(parts, ignore_index=True), unit, zone, frozenset(names))


def warn_if_far(place: dict[str, float], site: Site, findings: Findings) -> None:
    """`place` has the `latitude` and `longitude` of the forecasts, if they are known."""
    if "latitude" in place:
        latitude, longitude = place["latitude"], place["longitude"]
        distance = float(_distance(np.array(latitude), np.array(longitude), site))
        if distance > MAX_DISTANCE:
            findings.warn(
                f"The weather forecasts are for {latitude:g}, {longitude:g}, which is "
                f"{distance:,.0f} km from the site. Check data.nwp and the site's coordinates."
            )


def _distance(latitude: np.ndarray, longitude: np.ndarray, site: Site) -> np.ndarray:
    east = ((longitude - site.longitude + 180) % 360 - 180) * np.cos(np.radians(site.latitude))
    return KM_PER_DEGREE * np.hypot(latitude - site.latitude, east)


def _at_nearest_place(
    document: Document, coordinates: dict[str, pd.Series], site: Site, findings: Findings
) -> np.ndarray:
    """The rows for the site, of a table that may hold several places."""
    if not coordinates:
        warn_if_far(document.place, site, findings)
        return np.array(True)
    found = {name: read_numbers(cells, name, Findings()) for name, cells in coordinates.items()}
    latitude, longitude = np.broadcast_arrays(
        found.get("latitude", site.latitude), found.get("longitude", site.longitude)
    )
    distance = np.nan_to_num(_distance(latitude, longitude, site), nan=np.inf)
    nearest = int(distance.argmin())
    warn_if_far({"latitude": latitude[nearest], "longitude": longitude[nearest]}, site, findings)
    if (others := np.isfinite(distance) & (distance > distance[nearest])).any():
        findings.note("data.nwp has forecasts for several places, and the nearest is used.")
    return ~others


def _timezone(document: Document, valid: list[int], source: Source) -> str | None:
    """A reply's one offset holds across a clock change, whatever zone the user has in mind."""
    if document.provider.name == OPEN_METEO and document.timezone:
        return document.timezone
    named = find_zone(" ".join(map(document.table.describe, valid)))
    return source.nwp_timezone or named or document.timezone or document.provider.timezone


def _run_times(
    document: Document,
    cells: dict[int, pd.Series],
    zone: str | None,
    date_order: str | None,
    findings: Findings,
) -> pd.DatetimeIndex:
    """Each distinct time is read once, since a run repeats its times in all its rows."""
    table, found = document.table, list(cells)
    if columns.holds_dates(table, found):
        findings.warn(
            f"The column {quote(table.names[found[0]])} has no time of day, so it is read as "
            "midnight. If the runs came later, add their hour, or they will be used too early."
        )
    frame = pd.DataFrame(cells)
    codes = frame.groupby(found, sort=False, dropna=False).ngroup().to_numpy()
    distinct = frame.iloc[np.unique(codes, return_index=True)[1]]
    if (distinct[found[0]].astype("str").fillna("").map(kind) == "empty").all():
        return pd.DatetimeIndex([pd.NaT] * len(frame), dtype="datetime64[us, UTC]")
    zone = find_zone(" ".join(map(table.describe, found))) or zone
    return read_times(
        document, {n: distinct[n] for n in found}, findings, timezone=zone, date_order=date_order
    )[codes]


def _unit(document: Document, ghi: int, source: Source) -> str:
    unit = source.nwp_unit or find_unit(document.table.describe(ghi)) or document.provider.unit
    if unit and unit not in UNITS:
        raise HeliocastError(
            f"The forecast GHI is in {unit}. Give data.nwp_unit, one of {', '.join(UNITS)}."
        )
    return unit or "W/m2"


def _label(document: Document, valid: list[int], ghi: int, source: Source) -> str | None:
    table = document.table
    if source.nwp_label:
        return source.nwp_label
    if columns.is_instant(table.names[ghi]):
        return "middle"
    named = next(filter(None, (stated_label(table.names[n]) for n in valid)), None)
    has_clock = not columns.holds_dates(table, valid)
    return named or (document.provider.label if has_clock else None)


def _values(
    table: Table,
    cells: dict[int, pd.Series],
    variables: dict[str, int],
    unit: str,
    findings: Findings,
) -> dict[str, np.ndarray]:
    values = {}
    for name, column in variables.items():
        kinds = [kind(cell) for cell in table.cells(column)]
        if name != "ghi" and (name in TIMES or 2 * kinds.count("number") < len(kinds)):
            continue
        try:
            numbers = read_numbers(cells[column], table.names[column], findings)
        except HeliocastError as error:
            if name == "ghi":
                raise
            findings.warn(f"A forecast variable is left out. {error}")
            continue
        if name in VARIABLES:
            old_name = columns.PREVIOUS_DAY.sub("", table.names[column])
            described = columns.PREVIOUS_DAY.sub("", table.describe(column))
            name, numbers = in_pvlib_units(name, numbers, old_name, described, unit)
        values[name] = numbers
    return values
