"""Reading forecast tables, ours or another tool's, down to the rows that can be scored."""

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

Columns = dict[str, np.ndarray]

PARQUET_SUFFIXES = (".parquet", ".pq")
SUFFIXES = (*PARQUET_SUFFIXES, ".csv", ".csv.gz")
TEXTS = ("run", "model", "site", "unit")
TIMES = ("issue_time", "start", "end")
FLAGS = ("scored", "fallback")
VALUES = ("forecast", "observed", "reference", "clear_sky", "nwp")
NUMBERS = (*VALUES, "lead_minutes", "zenith", "peak")
TRUTHS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
WRITE_TIMES = "Write times as 2024-01-31T12:00Z."
EPOCH = pd.Timestamp(0, tz="UTC")
SECOND = pd.Timedelta(seconds=1)


@dataclass(frozen=True)
class ScorableRows:
    """One run's rows to score. `site` indexes `sites`, and `end` is in seconds since 1970."""

    model: str
    sites: list[str]  # [""] where the table names none
    step: pd.Timedelta | None
    columns: Columns
    notes: list[str]
    unit: str


def read_forecasts(path: Path) -> dict[str, ScorableRows]:
    """The forecasts in a CSV or Parquet file, by run."""
    try:
        is_parquet = path.name.lower().endswith(PARQUET_SUFFIXES)
        table, notes = (_read_parquet(path), []) if is_parquet else _read_text(path)
        return _by_run(table, Path(path.name.removesuffix(".gz")).stem, notes)
    except HeliocastError as error:
        raise HeliocastError(f"{path}: {error}") from None
    except (OSError, ValueError, EOFError, pa.ArrowException) as error:
        cause = str(error).strip().partition("\n")[0]
        raise HeliocastError(f"{path} cannot be read as a forecast table: {cause}") from None


def frame_forecasts(table: pd.DataFrame, name: str) -> dict[str, ScorableRows]:
    """The forecasts in a frame, by run. `name` is for a frame with no run or model column."""
    return _by_run(table[_useful_columns(list(table.columns))].reset_index(drop=True), name, [])


def _by_run(table: pd.DataFrame, default_name: str, notes: list[str]) -> dict[str, ScorableRows]:
    notes = list(dict.fromkeys([*notes, *_clean(table)]))
    names = table.get("run", table.get("model"))
    if names is None or len(names.cat.categories) == 1:
        name = default_name if names is None else str(names.iloc[0])
        return {name: _scorable(table, name, notes)}
    runs = table.groupby(names, observed=True, sort=False)
    return {str(name): _scorable(rows, str(name), notes) for name, rows in runs}


def _read_parquet(path: Path) -> pd.DataFrame:
    """Only the columns that are needed, because a run's own table may be very large."""
    with pq.ParquetFile(path) as file:
        own = {_plain_name(name): name for name in reversed(file.schema_arrow.names)}
        names = _useful_columns(list(reversed(own)))
        arrow = file.read([own[name] for name in names], use_threads=False).rename_columns(names)
    return arrow.to_pandas(
        strings_to_categorical=True,
        ignore_metadata=True,
        use_threads=False,
        split_blocks=True,  # with self_destruct: no second copy of the table is held
        self_destruct=True,
    )


def _read_text(path: Path) -> tuple[pd.DataFrame, list[str]]:
    """The rows of any table that the reader can open, and what had to be assumed or dropped."""
    findings = Findings()
    try:
        parts = [_read_part(each, findings) for each in read_documents(str(path), findings)]
    except NoRowsError:
        raise HeliocastError(
            "it cannot be read, for it has no rows of times and numbers. Leave it out of runs=."
        ) from None
    notes = [f"was repaired: {warning.rstrip('.')}" for warning in findings.warnings]
    return pd.concat(parts, ignore_index=True), notes


def _read_part(document: Document, findings: Findings) -> pd.DataFrame:
    table, plain = document.table, list(map(_plain_name, document.table.names))
    columns = {name: plain.index(name) for name in _useful_columns(plain)}
    cells = table.read(list(columns.values()))
    frame = pd.DataFrame({name: cells[n].astype("str").str.strip() for name, n in columns.items()})
    frame = frame.mask(frame == "")
    # Without a time or a forecast, a row is an empty line or a footer.
    dated = frame["end"].astype("str").str.contains(r"\d")
    frame = frame[dated | (frame["forecast"].notna() & dated[::-1].cummax()[::-1])]
    for name, n in columns.items():
        if name in TIMES and (zone := stated_timezone(document, [n], None)):
            frame[name] = _instants(frame[name], zone)[0]
        elif name in VALUES or name in quantile_levels([name]):
            unit = find_unit(table.describe(n)) or find_meter_unit(table.describe(n))
            if unit and unit not in RATES:
                raise HeliocastError(f"the column {name} is in {unit}. Convert it to W/m2 or kW.")
            if unit:
                frame[name] = _floats(frame[name]) * RATES[unit]
            if unit in METER_UNITS and "unit" not in columns:
                frame["unit"] = POWER.unit
    return frame


def _plain_name(name: str) -> str:
    """`Issue Time (UTC)` is `issue_time`, and `Q2.5` is `q2.5`."""
    if quantile := re.match(r"(?i)q\d[\d.]*(?= *([\[(]|$))", name.strip()):
        return quantile[0].lower()
    return bare_name(name).replace(" ", "_")


def _useful_columns(names: list[str]) -> list[str]:
    missing = [name for name in ("end", "forecast") if name not in names]
    if "issue_time" not in names and "lead_minutes" not in names:
        missing.append("issue_time (or lead_minutes)")
    if missing:
        found = ", ".join(names[:20])[:300]
        raise HeliocastError(
            f"a forecast table needs the columns {', '.join(missing)}. This one has: {found}. "
            "Rename its columns, or leave it out of runs=."
        )
    known = {*TEXTS, *TIMES, *FLAGS, *NUMBERS, *quantile_levels(names)}
    spare = {"issue_time"} if "lead_minutes" in names else set()
    return [name for name in names if name in known - spare]


def _clean(table: pd.DataFrame) -> list[str]:
    """Give each column its type, in place, and say what had to be assumed."""
    if table.empty:
        raise HeliocastError("the table has no rows. Leave it out of runs=.")
    notes: list[str] = []
    for name in table.columns:
        column = table[name]
        if name in TIMES:
            table[name], zoned = _instants(column)
            if not zoned and not notes:
                notes.append("has times with no offset, which were read as UTC")
        elif name in TEXTS:
            if column.hasnans and name == "unit":  # joined from tables with and without one
                table[name] = column = column.astype(object).fillna(GHI.unit)
            if column.hasnans:
                raise HeliocastError(f"some rows have no {name}. Fill that column or remove it.")
            if column.dtype != "category":
                table[name] = column.astype("category")
        elif name in FLAGS and column.dtype != bool:
            table[name] = _flags(column)
        elif column.dtype.kind not in "fiub":
            table[name] = _floats(column)
    if "scored" not in table and "zenith" in table and daily_hours(table) is None:
        table["scored"] = table["zenith"] < MAX_ZENITH
    return notes


def _instants(column: pd.Series, zone: str = "UTC") -> tuple[pd.Series, bool]:
    """UTC instants, and whether all had an offset. Those without one are in `zone`."""
    if isinstance(column.dtype, pd.DatetimeTZDtype) and not column.hasnans:
        return column.dt.tz_convert("UTC"), True
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    try:
        timestamps = parse_timestamps(
            {"timestamp": pd.Series(np.asarray(cells))}, TimestampFormat(zone)
        )
    except AmbiguousDatesError:
        raise HeliocastError(
            f"{quote(cells[0])} in the column {column.name} could be day-first or month-first. "
            f"{WRITE_TIMES}"
        ) from None
    instants, assumed = to_instants(timestamps, ReadSpec(timezone=zone), Findings())
    if (unread := np.isnat(instants)).any():
        raise HeliocastError(
            f"{quote(cells[unread][0])} in the column {column.name} is not a time. {WRITE_TIMES}"
        )
    return pd.Series(pd.DatetimeIndex(instants, tz="UTC")[codes], column.index), assumed is None


def _flags(column: pd.Series) -> np.ndarray:
    codes, words = pd.factorize(column)
    truths = [TRUTHS.get(str(word).strip().lower() or "false") for word in words]
    if None in truths:
        raise HeliocastError(
            f"'{words[truths.index(None)]}' in the column {column.name} is not true or false."
        )
    return np.array([*truths, False])[codes]


def _floats(column: pd.Series) -> pd.Series:
    values, wrong, _ = parse_numbers(column)
    if wrong.any():
        raise HeliocastError(
            f"{quote(column[wrong].iloc[0])} in the column {column.name} is not a number. "
            "Write numbers as 512.3, and leave missing ones empty."
        )
    return pd.Series(values, column.index)


def _scorable(table: pd.DataFrame, name: str, notes: list[str]) -> ScorableRows:
    keep = np.isfinite(numbers(table, "forecast")) & scored_marks(table)
    if "observed" in table and table["observed"].notna().any():
        keep &= np.isfinite(numbers(table, "observed"))
    rows = np.flatnonzero(keep)
    names = [name for name in (*VALUES, "fallback", *quantile_levels(table)) if name in table]
    columns = {name: table[name].to_numpy()[rows].astype(float) for name in names}
    columns = {
        name: values
        for name, values in columns.items()
        if name == "forecast" or not np.isnan(values).all()
    }
    unit = _unit(table)
    if unit == POWER.unit and "observed" in columns:
        columns["peak"] = plant_peaks(table)[rows]
    columns["lead"] = nominal_leads(table)[rows]
    columns["end"] = ((table["end"].array[rows] - EPOCH) // SECOND).astype(np.int64)
    if (columns["lead"] <= 0).any():
        raise HeliocastError("some forecasts end at or before their issue_time. Drop those rows.")
    step = None
    if (hours := daily_hours(table)) is not None:
        columns["hours"] = hours[rows]
        step = pd.Timedelta(days=round(hours[0] / 24))
    elif "start" in table:
        lengths = table["end"] - table["start"]
        if (step := lengths.min()) != lengths.max() or step < SECOND:
            raise HeliocastError(
                "the intervals from start to end must all have one positive length. "
                "Give each step its own name in the column run."
            )
    if "scored" in table or hours is not None:
        columns["screened"] = np.ones(len(rows), dtype=bool)
    codes, sites = (
        pd.factorize(table["site"]) if "site" in table else (np.zeros(len(table), int), [""])
    )
    columns["site"] = codes[rows]
    model = str(table["model"].iloc[0]) if "model" in table else name
    return ScorableRows(model, [str(site) for site in sites], step, columns, notes, unit)


def _unit(table: pd.DataFrame) -> str:
    units = {table_unit(str(text)) for text in table["unit"].unique()} if "unit" in table else set()
    if len(units) > 1:
        raise HeliocastError("one run has two units. Give each its own name in the column run.")
    return units.pop() if units else GHI.unit
