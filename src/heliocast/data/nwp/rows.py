"""From one table of forecasts to rows with times in UTC and variables in pvlib's units."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.findings import Findings, quote
from heliocast.data.nwp import columns
from heliocast.data.nwp.availability import OPEN_METEO, RunOrigin, with_availability
from heliocast.data.nwp.variables import SUM, VARIABLES, in_pvlib_units
from heliocast.data.reading.documents import Document
from heliocast.data.reading.table import Table, kind
from heliocast.data.reading.tables import read_numbers, read_times
from heliocast.data.reading.units import UNITS, find_unit
from heliocast.data.reading.vocabulary import stated_label
from heliocast.data.reading.zones import find_zone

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
    valid = read_times(document, {n: cells[n] for n in times.valid}, findings, timezone=zone)
    coordinates = {name: cells[n] for name, n in place.items()}
    kept = valid.notna() & _at_nearest_place(document, coordinates, site, findings)
    if not kept.all():
        cells = {n: column[kept] for n, column in cells.items()}
    base = pd.DataFrame({"time": valid[kept]})
    for name, found in (("issue_time", times.issue), ("available_time", times.available)):
        if found:
            base[name] = _run_times(document, {n: cells[n] for n in found}, zone, findings)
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
    document: Document, cells: dict[int, pd.Series], zone: str | None, findings: Findings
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
    return read_times(document, {n: distinct[n] for n in found}, findings, timezone=zone)[codes]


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
