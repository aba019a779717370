"""Reading one table of weather forecasts, as rows with times in UTC and variables in pvlib's units.

`read_table` finds the columns, settles the table's time zone, label and unit, and keeps the rows
of the place nearest to the site. The rows still have the file's own step. The label says whether a
timestamp marks the start, the middle or the end of its interval, or that the values build up.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.findings import Findings, quote
from heliocast.data.read_spec import ReadSpec
from heliocast.data.tables import long_tables
from heliocast.data.tables.documents import Document, read_times
from heliocast.data.tables.numbers import read_numbers
from heliocast.data.tables.table import Table, kind
from heliocast.data.tables.timestamps import TimestampFormat, find_zone
from heliocast.data.tables.units import (
    IRRADIANCE_UNIT,
    UNITS,
    find_meter_unit,
    find_unit,
    is_energy,
)
from heliocast.data.tables.vocabulary import stated_label, words
from heliocast.data.weather import columns
from heliocast.data.weather.availability import OPEN_METEO, RunOrigin, with_availability
from heliocast.data.weather.cumulative import (
    ACCUMULATED,
    CUMULATIVE_LABELS,
    RUNNING_MEAN,
    Accumulation,
)
from heliocast.data.weather.variables import (
    IRRADIANCE,
    RUNNING,
    SECONDS_PER_HOUR,
    SUM,
    VARIABLES,
    in_pvlib_units,
    is_radiation,
    radiation_in_watts,
)

WRITTEN_GHI = "written ghi"  # the file's own number, in W/m² or Wh/m², which may be cumulative
# The columns of `RunRows.rows`, and of the intervals made from them, that are not weather.
BOOKKEEPING = [
    "time",
    "issue_time",
    "available_time",
    "series",
    "label",
    "start",
    "end",
    WRITTEN_GHI,
]
# The prefix of a column that no new model learns from, but that a saved model may ask for.
SAVED_ONLY = "saved:"
PLANT_POWER = re.compile(r"\b(pv|power|yield|production)\b")
MAX_DISTANCE = 50  # km
KM_PER_DEGREE = 111.2


@dataclass(frozen=True)
class RunRows:
    """Rows as a file has them, and what was learned in reading it.

    Attributes:
        rows: `time` as written and its `label`; `issue_time`, `available_time` and `series`; and
            the variables. The name of one that is not yet an interval's mean starts with `SUM` or
            `RUNNING`.
        unit: The unit of the GHI in the file.
        timezone: The zone of its timestamps, or None if they carry offsets.
        names: The variables' names, both the file's and pvlib's.
    """

    rows: pd.DataFrame
    unit: str
    timezone: str | None
    names: frozenset[str]


def read_table(origin: RunOrigin, source: Source, site: Site, findings: Findings) -> RunRows:
    """The forecasts in one table, read as the `data.nwp_*` keys of `source` say."""
    document = origin.document
    table = document.table
    times = columns.find_times(table, source)
    variables_by_day = columns.find_variables(table, times, source)
    place = columns.find_place(table)
    where = long_tables.where_columns(table, source.nwp_where)
    used = {column for variables in variables_by_day.values() for column in variables.values()}
    cells = table.read(sorted({*times.all, *place.values(), *used, *where}))
    cells = long_tables.keep_rows(table, cells, where)

    spec = _with_timezone(ReadSpec.for_weather(source), document, times.valid, findings)
    if accumulation := Accumulation.from_keys(source):
        spec = replace(spec, label=accumulation.label, typed=spec.typed | {"label"})
    is_daily = columns.holds_dates(table, times.valid)
    zone = spec.timezone
    if zone is None and is_daily:
        zone = site.local_timezone
    # The key is shared with the measurements, whose dates may be written in another order.
    time_format = TimestampFormat(zone, fallback_date_order=spec.date_order)
    valid, found = read_times(document, {n: cells[n] for n in times.valid}, time_format, findings)
    time_format = replace(time_format, date_order=found.date_order)
    if document.provider.name == OPEN_METEO and not is_daily:
        valid = _on_whole_hours(valid, document.timezone)

    coordinates = {name: cells[column] for name, column in place.items()}
    kept = valid.notna() & _at_nearest_place(document, coordinates, site, findings)
    if not kept.all():
        cells = {column: each[kept] for column, each in cells.items()}
    row_times = pd.DataFrame({"time": valid[kept]})
    for name, positions in (("issue_time", times.issue), ("available_time", times.available)):
        if positions:
            time_cells = {column: cells[column] for column in positions}
            row_times[name] = _run_times(document, time_cells, time_format, findings)

    parts = []
    names = set()
    for day, variables in variables_by_day.items():
        variables = {
            name: column
            for name, column in variables.items()
            if column not in where or name == "ghi"
        }
        stated = _stated_label_and_unit(origin, times.valid, variables["ghi"])
        resolved = spec.resolved(stated, findings)
        label = resolved.label or ("start" if is_daily else "end")
        unit = _ghi_unit(resolved, table, variables["ghi"])
        values = _values(table, cells, variables, unit, label, findings)
        if source.nwp_columns is None:
            values = _without_members(values, findings)
        rows = row_times.assign(label=pd.Categorical([label]).repeat(len(row_times)), **values)
        parts.append(with_availability(rows, origin, source, day, findings))
        names |= {*variables, *(table.names[column] for column in variables.values())}
    return RunRows(pd.concat(parts, ignore_index=True), unit, zone, frozenset(names))


def _with_timezone(
    spec: ReadSpec, document: Document, valid: list[int], findings: Findings
) -> ReadSpec:
    """The settings, with the zone of the `valid` time columns resolved."""
    if document.provider.name == OPEN_METEO and document.timezone:
        # A reply's one offset holds across a clock change, whatever zone the user has in mind.
        if spec.timezone:
            findings.note(
                f"{spec.keys.timezone} is not used for an Open-Meteo reply, which states its own."
            )
        return replace(spec, timezone=document.timezone)
    named = find_zone(" ".join(map(document.table.describe, valid)))
    stated = named or document.timezone or document.provider.timezone
    return spec.resolved({"timezone": stated}, findings)


def _on_whole_hours(times: pd.DatetimeIndex, zone: str | None) -> pd.DatetimeIndex:
    """The true times of an Open-Meteo reply's hourly values, which are for whole hours of UTC.

    In a zone such as India's, the server labels them with only the whole hours of the offset.
    """
    known = times.dropna()
    if zone is None or known.minute.nunique() != 1 or known[0].minute == 0:
        return times
    offset = known[0].tz_convert(zone).utcoffset() or pd.Timedelta(0)
    return times + pd.Timedelta(seconds=np.fmod(offset.total_seconds(), SECONDS_PER_HOUR))


def _stated_label_and_unit(origin: RunOrigin, valid: list[int], ghi: int) -> dict[str, str | None]:
    """What the columns' names, or else the provider, say of the GHI's label and unit."""
    document = origin.document
    table = document.table
    label = next(filter(None, (stated_label(table.names[column]) for column in valid)), None)
    if columns.is_instant(table.names[ghi]) or _is_from_hrrr(origin, ghi):
        label = "middle"
    elif label is None and not columns.holds_dates(table, valid):
        label = document.provider.label
    return {"label": label, "unit": find_unit(table.describe(ghi)) or document.provider.unit}


def _is_from_hrrr(origin: RunOrigin, ghi: int) -> bool:
    """Whether the GHI is HRRR's `dswrf`, an instant. GFS gives that name to a running mean."""
    table = origin.document.table
    if "dswrf" not in table.names[ghi].lower():
        return False
    header = [cell for row in (*table.preamble, table.names, *table.sample[:1]) for cell in row]
    return "hrrr" in " ".join([origin.name, *header]).lower()


def _ghi_unit(spec: ReadSpec, table: Table, ghi: int) -> str:
    """The unit of the GHI's column. One that does not fit the column or the label is refused."""
    name = table.names[ghi]
    unit = spec.unit
    if unit is None and "rad1h" in name.lower():
        unit = "kJ/m2"  # as DWD defines it for MOSMIX
    is_power = PLANT_POWER.search(words(name)) or find_meter_unit(table.describe(ghi))
    if unit is None and is_power and not columns.is_named_as_ghi(name):
        raise HeliocastError(
            f"The column {quote(name)} seems to be a plant's power, and {spec.keys.path} must give "
            f"irradiance. Choose the GHI with {spec.keys.ghi}, or if this is it, give "
            f"{spec.keys.unit}."
        )
    unit = unit or IRRADIANCE_UNIT
    if unit not in UNITS:
        raise HeliocastError(
            f"The forecast GHI is in {unit}. Give {spec.keys.unit}, one of {', '.join(UNITS)}."
        )
    if spec.label == ACCUMULATED and not is_energy(unit):
        raise HeliocastError(
            "Accumulated radiation is an energy. Give its unit, such as data.nwp_unit=J/m2."
        )
    if spec.label == RUNNING_MEAN and is_energy(unit):
        raise HeliocastError(
            f"A running mean is in W/m2, and this GHI is in {unit}. "
            f"For sums, give data.nwp_label={ACCUMULATED}."
        )
    return unit


def warn_if_far(place: dict[str, float], site: Site, findings: Findings) -> None:
    """`place` has the `latitude` and `longitude` of the forecasts, if they are known."""
    if "latitude" in place:
        latitude = place["latitude"]
        longitude = place["longitude"]
        distance = float(_distance_km(np.array(latitude), np.array(longitude), site))
        if distance > MAX_DISTANCE:
            findings.warn(
                f"The weather forecasts are for {latitude:g}, {longitude:g}, which is "
                f"{distance:,.0f} km from the site. Check data.nwp and the site's coordinates."
            )


def _distance_km(latitude: np.ndarray, longitude: np.ndarray, site: Site) -> np.ndarray:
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
    distance = np.nan_to_num(_distance_km(latitude, longitude, site), nan=np.inf)
    nearest = int(distance.argmin())
    warn_if_far({"latitude": latitude[nearest], "longitude": longitude[nearest]}, site, findings)
    if (others := np.isfinite(distance) & (distance > distance[nearest])).any():
        findings.note("data.nwp has forecasts for several places, and the nearest is used.")
    return ~others


def _run_times(
    document: Document,
    cells: dict[int, pd.Series],
    time_format: TimestampFormat,
    findings: Findings,
) -> pd.DatetimeIndex:
    """Each row's issue time or available time, from the `cells` of its columns."""
    table = document.table
    positions = list(cells)
    if columns.holds_dates(table, positions):
        findings.warn(
            f"The column {quote(table.names[positions[0]])} has no time of day, so it is read as "
            "midnight. If the runs came later, add their hour, or they will be used too early."
        )
    # A run repeats these times in all its rows, so each distinct one is read once.
    frame = pd.DataFrame(cells)
    codes = frame.groupby(positions, sort=False, dropna=False).ngroup().to_numpy()
    distinct = frame.iloc[np.unique(codes, return_index=True)[1]]
    if (distinct[positions[0]].astype("str").fillna("").map(kind) == "empty").all():
        return pd.DatetimeIndex([pd.NaT] * len(frame), dtype="datetime64[us, UTC]")
    if own_zone := find_zone(" ".join(map(table.describe, positions))):
        time_format = replace(time_format, timezone=own_zone)
    times, _ = read_times(document, {n: distinct[n] for n in positions}, time_format, findings)
    return times[codes]


def _values(
    table: Table,
    cells: dict[int, pd.Series],
    variables: dict[str, int],
    unit: str,
    label: str,
    findings: Findings,
) -> dict[str, np.ndarray]:
    """The numeric variables, with the well-known ones in pvlib's units.

    Args:
        unit, label: The GHI's. Under a cumulative label, all radiation builds up as the GHI does.
    """
    values = {}
    for name, column in variables.items():
        kinds = [kind(cell) for cell in table.cells(column)]
        if name != "ghi" and (name in BOOKKEEPING or 2 * kinds.count("number") < len(kinds)):
            continue
        try:
            numbers = read_numbers(cells[column], table.names[column], findings)
        except HeliocastError as error:
            if name == "ghi":
                raise
            findings.warn(f"A forecast variable is left out. {error}")
            continue
        old_name = columns.PREVIOUS_DAY.sub("", table.names[column])
        described = columns.PREVIOUS_DAY.sub("", table.describe(column))
        is_flux = name in IRRADIANCE
        if name in VARIABLES:
            name, numbers = in_pvlib_units(name, numbers, old_name, described, unit)
        elif label in CUMULATIVE_LABELS and is_radiation(name, described):
            is_flux = True
            values[SAVED_ONLY + name] = numbers
            name, numbers = radiation_in_watts(f"{name}_mean", numbers, described, unit)
        if name == "ghi":
            values[WRITTEN_GHI] = numbers
        elif name == SUM + "ghi":
            values[WRITTEN_GHI] = numbers / SECONDS_PER_HOUR
        if label == RUNNING_MEAN and is_flux and not name.startswith(SUM):
            name = RUNNING + name
        values[name] = numbers
    return values


def _without_members(values: dict[str, np.ndarray], findings: Findings) -> dict[str, np.ndarray]:
    """The variables, with an ensemble's members set aside: a model would overfit so many."""
    members = [name for name in values if columns.MEMBER.search(name)]
    if members:
        findings.warn(
            f"The weather forecasts have {len(members)} columns of ensemble members, such as "
            f"{quote(members[0])}, which are left out. Name the variables to use with "
            "data.nwp_columns, or give the members' mean as the GHI."
        )
    renamed = {name: SAVED_ONLY + name for name in members}
    return {renamed.get(name, name): numbers for name, numbers in values.items()}
