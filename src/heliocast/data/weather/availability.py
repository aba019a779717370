"""When each value of a weather forecast was issued, and from when it was available to use.

A backtest may use a value only from its `available_time` on. `with_availability` takes that time
from the table, its header, its file or the `data.nwp_*` keys, and refuses a table rather than
guess.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from heliocast.core.clock import DAY, HOUR, format_duration, parse_duration, parse_instant
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import Findings
from heliocast.data.tables.documents import Document
from heliocast.data.tables.vocabulary import words
from heliocast.data.weather.columns import ISO_TIME, given_issue_time
from heliocast.data.weather.cumulative import Accumulation

OPEN_METEO = "Open-Meteo"
NAME_TIME = re.compile(r"(?<!\d)(20\d\d)-?(\d\d)-?(\d\d)[T_ -]?(\d\d)(?:[:_h-]?(\d\d))?")
LONGEST_REPLY = 16 * DAY  # Open-Meteo forecasts no further ahead
GLOBAL_MODEL_DELAY = 6 * HOUR  # the usual time from a global model's issue until it is available


@dataclass(frozen=True)
class RunOrigin:
    """A table, and where it came from.

    Attributes:
        file: None for a frame, or for several files that are read as one table.
        name: The file's name with its folder's, or those of the first of several files.
    """

    document: Document
    file: Path | None = None
    name: str = ""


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
    delay = _duration(source.nwp_delay, "delay")
    lead = _duration(source.nwp_lead, "lead")
    if previous_day:
        issued = rows["time"] - previous_day * DAY
        delay = _delay_of_previous_day(previous_day, delay, lead, findings)
        return rows.assign(issue_time=issued, available_time=issued + delay, series=-previous_day)
    rows = rows.assign(**_stated(origin, source, rows, delay is not None, findings))
    accumulation = Accumulation.from_keys(source)
    if "issue_time" not in rows and accumulation and accumulation.needs_issue_time:
        raise HeliocastError(
            "Running means and resets count from the run's issue time, which the forecasts do not "
            "give. Name its column, or the time itself, with data.nwp_issue_time."
        )
    if "issue_time" not in rows and "available_time" not in rows:
        if lead is not None:  # a plain series, with each value known a fixed time ahead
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
    zone = source.nwp_timezone or "UTC"
    stated = {}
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
    """The one date and hour in a file's name, if it has just one."""
    found = NAME_TIME.findall(name)
    if len(found) != 1:
        return None
    year, month, day, hour, minute = found[0]
    try:
        return parse_instant(f"{year}-{month}-{day}T{hour}:{minute or '00'}", "name", zone)
    except HeliocastError:
        return None


def _available(rows: pd.DataFrame, delay: pd.Timedelta | None, findings: Findings) -> pd.Series:
    """Each row's own available time, or else its issue time plus the `delay`."""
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
    """The delay for `_previous_dayN` values, which are from a run issued `days` before them."""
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
    """Warn of an Open-Meteo reply that is too long to be one forecast."""
    span = rows["time"].max() - rows["time"].min()
    if origin.document.provider.name == OPEN_METEO and span > LONGEST_REPLY and lead:
        findings.warn(
            "This Open-Meteo reply is longer than any forecast, so it is reanalysis, or stitched "
            "from the first hours of many runs. Its values were not known "
            f"{format_duration(lead)} ahead, and a model that learns from them trusts forecasts "
            "far too much. Get real runs with heliocast fetch source=open-meteo since=DATE."
        )


def _saved_at(rows: pd.DataFrame, origin: RunOrigin, findings: Findings) -> pd.Timestamp:
    """When an Open-Meteo reply's file was last written. It was surely available by then."""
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
