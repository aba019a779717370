"""From one table to timestamped measurements: which columns they are, and what the cells hold.

A model's later files are read as its training file was, unless their header or a key differs.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.sun import CLEAR_SKY_MODELS
from heliocast.data.findings import Findings, listing, quote
from heliocast.data.measurements.curtailment import parse_condition
from heliocast.data.read_spec import ReadSpec, Statements
from heliocast.data.site_data import Layout
from heliocast.data.sources import require_one_target
from heliocast.data.tables import long_tables
from heliocast.data.tables.columns import (
    NoColumnError,
    find_ghi,
    find_named,
    find_time,
    fold,
    matching,
    under_heading,
)
from heliocast.data.tables.documents import Document, stated_unit, statements_of
from heliocast.data.tables.numbers import PAST, read_values, split_meter_unit
from heliocast.data.tables.providers import CLEAN
from heliocast.data.tables.table import NoRowsError, Table
from heliocast.data.tables.time_columns import on_one_year, read_timestamps, to_instants
from heliocast.data.tables.timestamps import TimestampFormat, Timestamps, parse_timestamps
from heliocast.data.tables.units import (
    COMMON_METER_UNITS,
    IRRADIANCE_UNIT,
    IRRADIANCE_UNITS,
    LIGHT_UNITS,
    METER_UNITS,
    POWER_UNIT,
    find_meter_unit,
    find_unit,
    is_energy,
)
from heliocast.data.tables.vocabulary import bare_name, is_power_name, is_weather_name, words

NO_UNIT = "The file does not state the meter's unit"  # the start of a warning
IRRADIANCE_WORD = re.compile(r"\b(ghi|glob|rad|irr|pyr|slr|sw)")


@dataclass(frozen=True)
class Samples:
    """A table's measurements at the times that it gives, not yet on a grid.

    Attributes:
        spec: How the table was read, with all that was detected filled in.
        layout: What else was learned of it.
        values: `timestamp` in UTC, `value`, perhaps `clear_sky`, `curtailed`, `flag`, `past:NAME`.
        units: The unit of each column that is still to be converted to W/m² or kW.
        zone: The time zone of the timestamps, or None if they carry offsets.
        length: The length of an interval, where the table gives both its ends.
        weather_columns: The names of the columns that could serve as `data.past`.
    """

    spec: ReadSpec
    layout: Layout
    values: pd.DataFrame
    units: dict[str, str]
    zone: str | None
    length: pd.Timedelta | None
    weather_columns: tuple[str, ...]


def read_samples(document: Document, spec: ReadSpec, findings: Findings) -> Samples:
    """Find the table's columns, and read their times and values."""
    table = document.table
    if document.provider is CLEAN:
        spec = _for_clean_table(table, spec)
    _require_consistent(spec)

    # The columns, by their numbers.
    time = time_columns(document, spec)
    value = value_column(document, spec, time)
    weather_columns = _weather_columns(document)
    if spec.past == ("all",):
        used = {spec.clear_sky, *(table.names[n] for n in (*time, value))}
        spec = replace(spec, past=tuple(name for name in weather_columns if name not in used))
        findings.note(f"data.past=all found these columns: {listing(spec.past or ['none'])}.")
    further = _further_columns(document, spec, findings)
    columns = {"value": value} | {key: n for key, n in further.items() if n is not None}
    if columns.get("clear_sky") == value:
        raise HeliocastError(
            "data.clear_sky names the measurements, which are not known in advance. "
            "Name a column of modelled clear sky, or leave that key out."
        )
    starts = [n for n in _start_columns(table, time) if n not in columns.values()]
    where = long_tables.where_columns(table, spec.where)
    needed = [*time, *columns.values(), *starts, *where]
    labels = long_tables.label_columns(table, set(needed))

    # The rows of one series that have a time.
    cells = long_tables.keep_rows(table, table.read([*needed, *labels]), where)
    time_cells = {n: cells[n] for n in time}
    timestamps = read_timestamps(table, time_cells, _timestamp_format(spec), findings, cells[value])
    dated = ~np.isnat(timestamps.wall)
    if not dated.all():
        cells = {n: column[dated] for n, column in cells.items()}
        timestamps = timestamps[dated]
    label_cells = {n: cells[n] for n in labels}
    long_tables.require_one_series(table, label_cells, timestamps.wall, cells[value])

    # The zone, label and unit.
    unit_in_rows = long_tables.unit_in_rows(table, {n: cells[n] for n in (*labels, *where)})
    if spec.power:
        cells[value], unit_in_cells = split_meter_unit(cells[value])
        unit_in_rows = unit_in_cells or unit_in_rows
    stated = statements_of(document, spec, time, value, timestamps.has_clock, unit_in_rows)
    if spec.ignore_offset or not np.isnan(timestamps.offset).any():
        stated["timezone"] = None
    spec = _allowing_for_format_1(spec, stated, [table.names[n] for n in (value, *time)])
    spec = _allowing_for_rare_unit(spec, stated, table.names[value])
    spec = _with_usable_unit(spec.resolved(stated, findings), findings)

    # The times and values.
    instants, zone = _instants(document, timestamps, spec, findings)
    target = "power" if spec.power else "ghi"
    value_cells = {key: cells[n] for key, n in columns.items()}
    if spec.curtailed and "curtailed" in value_cells:
        value_cells["curtailed"] = parse_condition(spec.curtailed).holds(value_cells["curtailed"])
    values, decimal = read_values(value_cells, target, spec.saved_layout, findings)
    values = _with_gaps(values, [key for key in further if key not in columns], spec.saved_layout)
    values["timestamp"] = pd.Series(instants, copy=False)
    skipped = np.isnat(instants)  # times that a change of the clocks has left out
    if skipped.all():
        raise NoRowsError
    if skipped.any():
        values = values[~skipped].reset_index(drop=True)
    length = _interval_length(cells[starts[0]], timestamps) if starts else None

    layout = Layout(
        format=document.provider.name,
        stated=stated,
        decimal=decimal,
        packed_clock=timestamps.time_format.packed_clock,
        minute_clock=timestamps.time_format.minute_clock,
        columns={key: table.names[n] for key, n in columns.items()},
    )
    spec = replace(
        spec,
        time=tuple(table.names[n] for n in time),
        date_order=timestamps.time_format.date_order,
        ghi=None if spec.power else table.names[value],
        power=table.names[value] if spec.power else None,
    )
    units = _units(table, columns, spec)
    return Samples(spec, layout, values, units, zone, length, weather_columns)


def time_columns(document: Document, spec: ReadSpec) -> list[int]:
    """The time columns: those the user named, else the training file's, else the likeliest."""
    table = document.table
    provider = document.provider
    if provider.reader and table.names[0] == "time" and not table.preamble:
        return [0]  # pvlib has read this format, and has put its times first
    names = spec.time or ()
    is_in_table = bool(names) and set(names) <= set(table.names)
    if "time" not in spec.typed and not is_in_table:
        names = (provider.time,) if provider.time in table.names else ()
    if len(names) == 1 and not matching(table, names[0]):
        names = tuple(names[0].split(","))
    found = [find_named(table, name.strip(), "data.time") for name in names]
    return found or find_time(table, spec)


def value_column(document: Document, spec: ReadSpec, time: list[int]) -> int:
    """The column of the GHI or the power."""
    table = document.table
    provider = document.provider
    key = "data.power" if spec.power else "data.ghi"
    wanted = spec.power or spec.ghi
    if wanted and (name := _name_now(table, wanted, spec.saved_column)):
        return find_named(table, name, key)
    # Only a saved name of irradiance may give way, and only to another provider's own name for it.
    is_other_format = spec.saved_layout is not None and spec.saved_layout.format != provider.name
    if wanted and (spec.power or "ghi" in spec.typed or not is_other_format):
        raise NoColumnError(f"There is no column {quote(wanted)}.", key, table)

    names = [words(name) for name in table.names]
    providers_own = [names.index(words(name)) for name in provider.ghi if words(name) in names]
    column = providers_own[0] if providers_own else _ghi_but_no_meter(table, time, spec)
    is_unit_known = spec.unit == IRRADIANCE_UNIT or "unit" in spec.typed
    if wanted and not is_unit_known and not stated_unit(document, column, False):
        cause = f"There is no column {quote(wanted)} in {spec.unit}, as there was before."
        raise NoColumnError(cause, "data.ghi, and its unit with data.unit", table)
    return column


def _ghi_but_no_meter(table: Table, time: list[int], spec: ReadSpec) -> int:
    """The likeliest column of irradiance. A meter's column is never taken for one unasked."""
    meters = [n for n in range(len(table.names)) if n not in time and _is_meter(table, n)]
    try:
        return find_ghi(table, time, exclude=[] if spec.unit else meters)
    except NoColumnError:
        if not meters:
            raise
        raise NoColumnError(
            "Found no column of irradiance, but some that look like a meter's: "
            f"{listing((quote(table.names[n]) for n in meters), 5)}.",
            "data.power to forecast the plant's power, or with data.ghi if it is irradiance",
            table,
        ) from None


def _is_meter(table: Table, column: int) -> bool:
    """Whether it is named as power or energy, or has a meter's unit and no name of irradiance."""
    name = table.names[column]
    heading = table.describe(column)
    if find_unit(heading) or IRRADIANCE_WORD.search(words(name)):
        return False
    return is_power_name(name) or bool(find_meter_unit(heading))


def _weather_columns(document: Document) -> tuple[str, ...]:
    """The names of the columns that look fit for `data.past`."""
    providers_own = document.provider.weather
    return tuple(
        name
        for name in dict.fromkeys(document.table.names)
        if is_weather_name(name) or (providers_own and re.fullmatch(providers_own, name))
    )


def _further_columns(
    document: Document, spec: ReadSpec, findings: Findings
) -> dict[str, int | None]:
    """The columns of `data.clear_sky`, `.past` and `.curtailed`; None if a live file lacks one."""
    table = document.table
    saved_names = spec.saved_layout.columns if spec.saved_layout else {}
    columns: dict[str, int | None] = {}

    def find(role: str, wanted: str, key: str) -> int | None:
        name = _name_now(table, wanted, saved_names.get(role))
        if name is None and spec.saved_layout:
            return None
        return find_named(table, name or wanted, key)

    if spec.clear_sky and spec.clear_sky not in CLEAR_SKY_MODELS:
        is_renamed = document.provider is CLEAN and "clear_sky" in table.names
        wanted = "clear_sky" if is_renamed else spec.clear_sky
        columns["clear_sky"] = find("clear_sky", wanted, "data.clear_sky")
    for typed in spec.past or ():
        is_one_name = PAST + typed in saved_names or matching(table, typed)
        for name in [typed] if is_one_name else re.split(r" *[,;] *", typed):
            shares = [column for column in table.names if column.startswith(f"{name}=")]
            for wanted in shares or [name]:
                columns[PAST + wanted] = find(PAST + wanted, wanted, "data.past")
                if columns[PAST + wanted] is None:
                    findings.warn(
                        f"The column {quote(wanted)} of data.past is absent: it is a gap."
                    )
    if spec.curtailed:
        wanted = parse_condition(spec.curtailed).column
        if document.provider is not CLEAN or wanted in table.names:  # its flags say the same
            columns["curtailed"] = find("curtailed", wanted, "data.curtailed")
            if columns["curtailed"] is None:
                findings.warn(
                    f"The column {quote(wanted)} of data.curtailed is absent, so hours in which "
                    "the plant was held back look like cloud."
                )
    if document.provider is CLEAN:
        columns["flag"] = find_named(table, "flag", "data.path")
    return columns


def _name_now(table: Table, wanted: str, saved: str | None) -> str | None:
    """The name to look for, or None if there is no such column.

    Where `wanted` meant the column `saved` at training, only that column will do, in any unit.
    Another whose name merely contains it, as `ghi_std` contains `ghi`, is another quantity.
    """
    if wanted in table.names:
        return wanted
    if saved is None or fold(wanted) not in fold(saved):
        return wanted if matching(table, wanted) else None
    same = [name for name in table.names if bare_name(name) == bare_name(saved)]
    if saved in same:
        return saved
    if not same and len(under_heading(table, saved)) == 1:
        return saved
    if len(set(same)) > 1:
        raise HeliocastError(f"Several columns could be {quote(saved)}: {listing(same)}. Name one.")
    return next(iter(same), None)


def _for_clean_table(table: Table, spec: ReadSpec) -> ReadSpec:
    """The table that `inspect out=` writes is already filtered and converted."""
    spec = spec.without("time", "ghi", "label", "unit", "counter", "where", "ignore_offset")
    if spec.saved_layout and spec.saved_layout.format != CLEAN.name:
        spec = spec.without("scale")  # the factor was for the raw file, and has been applied
    if spec.power or "ghi" not in map(str.lower, table.names):
        return replace(spec, power="power", unit=POWER_UNIT)
    return spec


def _require_consistent(spec: ReadSpec) -> None:
    """Refuse settings that clash. Saved ones and the command line's first meet here."""
    require_one_target(spec.ghi, spec.power)
    if spec.curtailed and not spec.power:
        raise HeliocastError("data.curtailed is for a plant's meter. Name one with data.power.")
    if spec.ignore_offset and not spec.timezone:
        raise HeliocastError(
            "data.ignore_offset=true needs the zone that the clock really follows. "
            "Give it too, as in data.timezone=America/Denver."
        )


def _start_columns(table: Table, time: list[int]) -> list[int]:
    """The `start` beside an `end`: it gives the step of a file with a single row."""
    is_paired = [table.names[n] for n in time] == ["end"] and "start" in table.names
    return [table.names.index("start")] if is_paired else []


def _interval_length(start_cells: pd.Series, ends: Timestamps) -> pd.Timedelta:
    first_start = parse_timestamps({"timestamp": start_cells.iloc[:1]}, ends.time_format)
    return pd.Timedelta(ends.wall[0] - first_start.wall[0])


def _timestamp_format(spec: ReadSpec) -> TimestampFormat:
    known = TimestampFormat(spec.timezone, spec.date_order, ignore_offset=bool(spec.ignore_offset))
    if (layout := spec.saved_layout) is None:
        return known
    return replace(known, packed_clock=layout.packed_clock, minute_clock=layout.minute_clock)


def _allowing_for_format_1(spec: ReadSpec, stated: Statements, names: list[str]) -> ReadSpec:
    """Keep a model that was saved in format 1 from mistaking its own header for a changed one.

    Such a model recorded fewer of a header's statements than are found now, and its settings
    already allow for those that it missed. So where the columns `names` are the ones that it was
    trained on, a statement that it has no record of is not a change of the header.
    """
    layout = spec.saved_layout
    if layout is None or layout.columns or names != [spec.saved_column, *(spec.time or ())]:
        return spec
    as_before = {name: layout.stated[name] or stated[name] for name in stated}
    return replace(spec, saved_layout=replace(layout, stated=as_before))


def _allowing_for_rare_unit(spec: ReadSpec, stated: Statements, name: str) -> ReadSpec:
    """Keep the settings of a model that did not recognise this column's unit, such as `Ws`."""
    layout = spec.saved_layout
    if layout is None or not spec.power or name != spec.saved_column:
        return spec
    if layout.stated["unit"] or stated["unit"] in COMMON_METER_UNITS:
        return spec
    as_before = layout.stated | {"unit": stated["unit"]}
    return replace(spec, saved_layout=replace(layout, stated=as_before))


def _with_usable_unit(spec: ReadSpec, findings: Findings) -> ReadSpec:
    """Refuse a unit that does not fit the target. A meter without one is read in kW or kWh."""
    unit = spec.unit
    usable = METER_UNITS if spec.power else IRRADIANCE_UNITS
    if unit in METER_UNITS and not spec.power:
        raise HeliocastError(
            f"data.unit={unit} is the unit of a meter. Name the meter's column with data.power, "
            "or give a unit of irradiance, such as W/m2."
        )
    if unit in LIGHT_UNITS:
        raise HeliocastError(
            f"The column is in {unit}, which measures only visible light. Choose a column of "
            "irradiance with data.ghi, or give data.unit=W/m2 and your own factor as data.scale."
        )
    if unit and unit not in usable:
        raise HeliocastError(
            f"The {'power' if spec.power else 'GHI'} is in {unit}. Give data.unit, one of "
            f"{', '.join(usable)}, and the factor that converts to it as data.scale."
        )
    if unit is None and spec.power:
        unit = "kWh" if spec.counter else "kW"
        findings.warn(
            f"{NO_UNIT}, so it is read as {unit}. Give data.unit, one of {', '.join(usable)}."
        )
    if spec.counter and not is_energy(unit or ""):
        raise HeliocastError(
            "data.counter=true is for a running sum of energy. Give its unit with data.unit, "
            f"one of {', '.join(filter(is_energy, usable))}."
        )
    return replace(spec, unit=unit)


def _instants(
    document: Document, timestamps: Timestamps, spec: ReadSpec, findings: Findings
) -> tuple[np.ndarray, str | None]:
    """The times in UTC, and the zone in which those without an offset were read."""
    provider = document.provider
    if provider.typical:
        timestamps = on_one_year(timestamps, findings)
    if provider.earlier_clock and spec.timezone == provider.timezone:
        until, hours = provider.earlier_clock
        is_earlier = timestamps.wall < np.datetime64(until)
        if is_earlier.any():
            findings.note(f"Before {until}, {provider.name}'s timestamps are in UTC{hours:+d}.")
        corrected = timestamps.wall - np.timedelta64(hours, "h")
        timestamps = replace(timestamps, wall=np.where(is_earlier, corrected, timestamps.wall))
    return to_instants(timestamps, spec, findings)


def _with_gaps(values: pd.DataFrame, absent: list[str], layout: Layout | None) -> pd.DataFrame:
    """With an empty column for each that a live file lacks."""
    for role in absent:
        is_category = layout is not None and role.removeprefix(PAST) in layout.categories
        values[role] = pd.Series(np.nan, values.index, "str" if is_category else float)
    return values


def _units(table: Table, columns: dict[str, int], spec: ReadSpec) -> dict[str, str]:
    """The units of the target, of its clear sky, and of any input that is an irradiance."""
    in_headings = {role: find_unit(table.describe(n)) or "" for role, n in columns.items()}
    units = {role: unit for role, unit in in_headings.items() if unit in IRRADIANCE_UNITS}
    units["value"] = spec.unit or IRRADIANCE_UNIT
    if "clear_sky" in columns and "clear_sky" not in units:
        metered = find_meter_unit(table.describe(columns["clear_sky"]))
        units["clear_sky"] = metered if spec.power and metered in METER_UNITS else units["value"]
    return units
