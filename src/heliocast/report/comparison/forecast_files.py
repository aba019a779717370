"""Reading a forecast table for a report: a run's own, or another tool's CSV or Parquet file.

The table's columns are found by name and given their types, and then only the rows that can be
scored are kept, as plain arrays. Errors are worded to follow the file's name.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from heliocast.core.errors import HeliocastError
from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import GHI, POWER
from heliocast.data.findings import Findings, quote
from heliocast.data.read_spec import ReadSpec
from heliocast.data.tables.documents import Document, read_documents, stated_timezone
from heliocast.data.tables.numbers import parse_numbers
from heliocast.data.tables.table import NoRowsError
from heliocast.data.tables.time_columns import to_instants
from heliocast.data.tables.timestamps import AmbiguousDatesError, TimestampFormat, parse_timestamps
from heliocast.data.tables.units import METER_UNITS, RATES, find_meter_unit, find_unit
from heliocast.data.tables.vocabulary import bare_name
from heliocast.evaluate.metrics import (
    MAX_ZENITH,
    daily_hours,
    nominal_leads,
    numbers,
    plant_peaks,
    scored_marks,
    table_unit,
)

Columns = dict[str, np.ndarray]  # a table as arrays of one length, by name

PARQUET_SUFFIXES = (".parquet", ".pq")
SUFFIXES = (*PARQUET_SUFFIXES, ".csv", ".csv.gz")

# The columns that a report uses, besides quantiles.
TEXT_COLUMNS = ("run", "model", "site", "unit")
TIME_COLUMNS = ("issue_time", "start", "end")
BOOLEAN_COLUMNS = ("scored", "fallback")
VALUE_COLUMNS = ("forecast", "observed", "reference", "clear_sky", "nwp")  # in W/m² or kW
NUMBER_COLUMNS = (*VALUE_COLUMNS, "lead_minutes", "zenith", "peak")

BOOLEAN_WORDS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
HOW_TO_WRITE_TIMES = "Write times as 2024-01-31T12:00Z."
EPOCH = pd.Timestamp(0, tz="UTC")
SECOND = pd.Timedelta(seconds=1)


@dataclass(frozen=True)
class ScorableRows:
    """The rows of one run that can be scored.

    Attributes:
        sites: The sites' names, or `[""]` where the table names none.
        step: The length of an interval, or None if the table has no `start` to tell it.
        columns: Always `forecast`, `site` (a position in `sites`), `lead` (minutes) and `end`
            (seconds since 1970). Where the table has them: the other `VALUE_COLUMNS`, quantiles,
            `fallback`, a plant's `peak`, and the `hours` of whole days. `screened` is present if
            the night is known to have been left out.
        notes: What was assumed or repaired, each worded to follow the run's name.
    """

    model: str
    sites: list[str]
    step: pd.Timedelta | None
    columns: Columns
    notes: list[str]
    unit: str


def read_forecasts(path: Path) -> dict[str, ScorableRows]:
    """The forecasts in a CSV or Parquet file, by the name of their run."""
    default_name = Path(path.name.removesuffix(".gz")).stem
    try:
        if path.name.lower().endswith(PARQUET_SUFFIXES):
            return _split_into_runs(_read_parquet(path), default_name, notes=[])
        table, notes = _read_csv(path)
        return _split_into_runs(table, default_name, notes)
    except HeliocastError as error:
        raise HeliocastError(f"{path}: {error}") from None
    except (OSError, ValueError, EOFError, pa.ArrowException) as error:
        cause = str(error).strip().partition("\n")[0]
        raise HeliocastError(f"{path} cannot be read as a forecast table: {cause}") from None


def frame_forecasts(table: pd.DataFrame, name: str) -> dict[str, ScorableRows]:
    """The forecasts in a frame, by run. `name` is for a frame with no run or model column."""
    useful = table[_useful_columns(list(table.columns))].reset_index(drop=True)
    return _split_into_runs(useful, name, notes=[])


def _read_parquet(path: Path) -> pd.DataFrame:
    """Only the columns that are needed, because a run's own table may be very large."""
    with pq.ParquetFile(path) as file:
        name_in_file: dict[str, str] = {}
        for name in file.schema_arrow.names:
            name_in_file.setdefault(_plain_name(name), name)
        names = _useful_columns(list(name_in_file))
        arrow = file.read([name_in_file[name] for name in names], use_threads=False)
        arrow = arrow.rename_columns(names)
    table = arrow.to_pandas(
        strings_to_categorical=True,
        ignore_metadata=True,
        use_threads=False,
        split_blocks=True,  # with self_destruct: no second copy of the table is held
        self_destruct=True,
    )
    _apply_units(table, {name: name_in_file[name] for name in names})
    return table


def _read_csv(path: Path) -> tuple[pd.DataFrame, list[str]]:
    """The rows of a text table, and notes on what had to be repaired to read it."""
    findings = Findings()
    try:
        parts = [_read_document(each, findings) for each in read_documents(str(path), findings)]
    except NoRowsError:
        raise HeliocastError(
            "it cannot be read, for it has no rows of times and numbers. Leave it out of runs=."
        ) from None
    notes = [f"was repaired: {warning.rstrip('.')}" for warning in findings.warnings]
    return pd.concat(parts, ignore_index=True), notes


def _read_document(document: Document, findings: Findings) -> pd.DataFrame:
    """The useful columns of one text table, with any zone or unit in its header applied."""
    table = document.table
    names = [_plain_name(name) for name in table.names]
    positions = {name: names.index(name) for name in _useful_columns(names)}
    cells = table.read(list(positions.values()))
    frame = pd.DataFrame(
        {name: cells[position].astype("str").str.strip() for name, position in positions.items()}
    )
    frame = frame.mask(frame == "")

    # A row without a time is an empty line or a footer. But one that has a forecast and lies
    # among the data is a mistake, and is kept so that it is reported.
    has_time = frame["end"].astype("str").str.contains(r"\d")
    data_follow = has_time[::-1].cummax()[::-1]
    frame = frame[has_time | (frame["forecast"].notna() & data_follow)]

    for name, position in positions.items():
        if name in TIME_COLUMNS and (zone := stated_timezone(document, [position], None)):
            frame[name], _ = _to_instants(frame[name], zone)
    _apply_units(frame, {name: table.describe(position) for name, position in positions.items()})
    return frame


def _apply_units(table: pd.DataFrame, headings: dict[str, str]) -> None:
    """Convert the values to W/m² or kW, in place.

    A column's unit is read from its heading. Failing that, a quantile takes the unit in the heading
    of `forecast`. The last resort is each row's value in the column `unit`.
    """
    row_factors: pd.Series | float = 1.0
    if "unit" in table:
        units = {text: find_meter_unit(str(text)) for text in table["unit"].dropna().unique()}
        to_kw = {text: RATES[unit] for text, unit in units.items() if unit in ("W", "MW")}
        if to_kw:
            row_factors = table["unit"].astype(object).map(to_kw).fillna(1.0)
            table["unit"] = table["unit"].astype(object).replace(dict.fromkeys(to_kw, POWER.unit))

    for name, heading in headings.items():
        if name not in (*VALUE_COLUMNS, "peak") and not quantile_levels([name]):
            continue
        unit = find_unit(heading) or find_meter_unit(heading)
        if not unit and quantile_levels([name]):
            unit = find_meter_unit(headings["forecast"])
        if unit and unit not in RATES:
            raise HeliocastError(f"the column {name} is in {unit}. Convert it to W/m2, kW or MW.")
        factors = RATES[unit] if unit else row_factors
        if np.any(factors != 1):
            table[name] = _to_floats(table[name]) * factors
        if unit in METER_UNITS and "unit" not in table:
            table["unit"] = POWER.unit


def _plain_name(name: str) -> str:
    """`Issue Time (UTC)` is `issue_time`, `forecast_mw` is `forecast`, and `Q2.5` is `q2.5`."""
    if quantile := re.match(r"(?i)q\d[\d.]*(?= *([\[(]|$))", name.strip()):
        return quantile[0].lower()
    return re.sub(r"_[km]w$", "", bare_name(name).replace(" ", "_"))


def _useful_columns(names: list[str]) -> list[str]:
    """Those of a table's columns that a report uses, or an error if it lacks one that it needs."""
    missing = [name for name in ("end", "forecast") if name not in names]
    if "issue_time" not in names and "lead_minutes" not in names:
        missing.append("issue_time (or lead_minutes)")
    if missing:
        found = ", ".join(names[:20])[:300]
        raise HeliocastError(
            f"a forecast table needs the columns {', '.join(missing)}. This one has: {found}. "
            "Rename its columns, or leave it out of runs=."
        )
    useful = {*TEXT_COLUMNS, *TIME_COLUMNS, *BOOLEAN_COLUMNS, *NUMBER_COLUMNS}
    useful.update(quantile_levels(names))
    if "lead_minutes" in names:
        useful.remove("issue_time")
    return [name for name in names if name in useful]


def _split_into_runs(
    table: pd.DataFrame, default_name: str, notes: list[str]
) -> dict[str, ScorableRows]:
    """Runs are told apart by the column `run`, or else by `model`."""
    if table.empty:
        raise HeliocastError("the table has no rows. Leave it out of runs=.")
    notes = list(dict.fromkeys([*notes, *_convert_columns(table)]))
    if "scored" not in table and "zenith" in table and daily_hours(table) is None:
        table["scored"] = table["zenith"] < MAX_ZENITH

    names = table.get("run", table.get("model"))
    if names is None:
        return {default_name: _scorable_rows(table, default_name, notes)}
    if len(names.cat.categories) == 1:  # a single run needs no copy
        name = str(names.iloc[0])
        return {name: _scorable_rows(table, name, notes)}
    runs = table.groupby(names, observed=True, sort=False)
    return {str(name): _scorable_rows(rows, str(name), notes) for name, rows in runs}


def _convert_columns(table: pd.DataFrame) -> list[str]:
    """Give each column its type, in place, and return notes on what had to be assumed."""
    notes = []
    for name in table.columns:
        column = table[name]
        if name in TIME_COLUMNS:
            table[name], has_offsets = _to_instants(column)
            if not has_offsets:
                notes.append("has times with no offset, which were read as UTC")
        elif name in TEXT_COLUMNS:
            table[name] = _to_categories(column)
        elif name in BOOLEAN_COLUMNS and column.dtype != bool:
            table[name] = _to_booleans(column)
        elif column.dtype.kind not in "fiub":
            table[name] = _to_floats(column)
    return notes


def _to_instants(column: pd.Series, zone: str = "UTC") -> tuple[pd.Series, bool]:
    """UTC instants, and whether all had an offset. Those without one are in `zone`."""
    if isinstance(column.dtype, pd.DatetimeTZDtype) and not column.hasnans:
        return column.dt.tz_convert("UTC"), True
    # Each time recurs at every lead, and is parsed only once.
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    try:
        timestamps = parse_timestamps(
            {"timestamp": pd.Series(np.asarray(cells))}, TimestampFormat(zone)
        )
    except AmbiguousDatesError:
        raise HeliocastError(
            f"{quote(cells[0])} in the column {column.name} could be day-first or month-first. "
            f"{HOW_TO_WRITE_TIMES}"
        ) from None
    instants, assumed_zone = to_instants(timestamps, ReadSpec(timezone=zone), Findings())
    unread = np.isnat(instants)
    if unread.any():
        raise HeliocastError(
            f"{quote(cells[unread][0])} in the column {column.name} is not a time. "
            f"{HOW_TO_WRITE_TIMES}"
        )
    times = pd.Series(pd.DatetimeIndex(instants, tz="UTC")[codes], column.index)
    return times, assumed_zone is None


def _to_categories(column: pd.Series) -> pd.Series:
    if column.hasnans and column.name == "unit":  # joined from tables with and without one
        column = column.astype(object).fillna(GHI.unit)
    if column.hasnans:
        raise HeliocastError(f"some rows have no {column.name}. Fill that column or remove it.")
    return column.astype("category")


def _to_booleans(column: pd.Series) -> np.ndarray:
    """An empty cell is false."""
    codes, words = pd.factorize(column)
    meanings = [BOOLEAN_WORDS.get(str(word).strip().lower() or "false") for word in words]
    if None in meanings:
        raise HeliocastError(
            f"'{words[meanings.index(None)]}' in the column {column.name} is not true or false."
        )
    return np.array([*meanings, False])[codes]  # a missing cell has the code -1


def _to_floats(column: pd.Series) -> pd.Series:
    values, is_wrong, _ = parse_numbers(column)
    if is_wrong.any():
        raise HeliocastError(
            f"{quote(column[is_wrong].iloc[0])} in the column {column.name} is not a number. "
            "Write numbers as 512.3, and leave missing ones empty."
        )
    return pd.Series(values, column.index)


def _scorable_rows(table: pd.DataFrame, name: str, notes: list[str]) -> ScorableRows:
    """The rows that can be scored in one run's table, after `_convert_columns`."""
    keep = np.isfinite(numbers(table, "forecast")) & scored_marks(table)
    # A table with no observations at all can still be scored against another run's.
    if "observed" in table and table["observed"].notna().any():
        keep &= np.isfinite(numbers(table, "observed"))
    rows = np.flatnonzero(keep)

    columns = {}
    for column in (*VALUE_COLUMNS, "fallback", *quantile_levels(table)):
        if column in table:
            values = table[column].to_numpy()[rows].astype(float)
            if column == "forecast" or not np.isnan(values).all():
                columns[column] = values
    unit = _single_unit(table)
    if unit == POWER.unit and "observed" in columns:
        columns["peak"] = plant_peaks(table)[rows]
    columns["lead"] = nominal_leads(table)[rows]
    if (columns["lead"] <= 0).any():
        raise HeliocastError("some forecasts end at or before their issue_time. Drop those rows.")
    columns["end"] = ((table["end"].array[rows] - EPOCH) // SECOND).astype(np.int64)

    step: pd.Timedelta | None
    hours = daily_hours(table)
    if hours is None:
        step = _single_step(table)
    else:
        step = pd.Timedelta(days=round(hours[0] / 24))
        columns["hours"] = hours[rows]
    if "scored" in table or hours is not None:
        columns["screened"] = np.ones(len(rows), dtype=bool)

    if "site" in table:
        site_codes, site_names = pd.factorize(table["site"])
        columns["site"] = site_codes[rows]
        sites = [str(site) for site in site_names]
    else:
        columns["site"] = np.zeros(len(rows), dtype=int)
        sites = [""]
    model = str(table["model"].iloc[0]) if "model" in table else name
    return ScorableRows(model, sites, step, columns, notes, unit)


def _single_step(table: pd.DataFrame) -> pd.Timedelta | None:
    if "start" not in table:
        return None
    lengths = table["end"] - table["start"]
    step = lengths.min()
    if step != lengths.max() or step < SECOND:
        raise HeliocastError(
            "the intervals from start to end must all have one positive length. "
            "Give each step its own name in the column run."
        )
    return step


def _single_unit(table: pd.DataFrame) -> str:
    if "unit" not in table:
        return GHI.unit
    units = {table_unit(str(text)) for text in table["unit"].unique()}
    if len(units) > 1:
        raise HeliocastError("one run has two units. Give each its own name in the column run.")
    return units.pop()
