"""Time zones as files state them, and wall-clock timestamps as instants."""

import re
from datetime import datetime, timedelta
from functools import cache
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR, to_utc
from heliocast.data.findings import Findings

ABBREVIATIONS = {
    **dict.fromkeys(["Z", "UT", "UTC", "GMT", "WET"], 0.0),
    **dict.fromkeys(["BST", "CET", "MEZ"], 1.0),
    **dict.fromkeys(["CEST", "MESZ", "EET", "SAST"], 2.0),
    **{"EEST": 3.0, "AWST": 8.0, "JST": 9.0, "KST": 9.0, "ACST": 9.5, "ACDT": 10.5},
    **{"AEST": 10.0, "AEDT": 11.0, "NZST": 12.0, "NZDT": 13.0, "HST": -10.0, "AKST": -9.0},
    **{"AKDT": -8.0, "PST": -8.0, "PDT": -7.0, "MST": -7.0, "MDT": -6.0, "CST": -6.0},
    **{"CDT": -5.0, "EST": -5.0, "EDT": -4.0},
}
# A header that names both of a zone's times means a clock that follows summer time.
SUMMER_TIME_ZONES = {
    ("EST", "EDT"): "America/New_York",
    ("CST", "CDT"): "America/Chicago",
    ("MST", "MDT"): "America/Denver",
    ("PST", "PDT"): "America/Los_Angeles",
    ("AST", "ADT"): "America/Halifax",
    ("AKST", "AKDT"): "America/Anchorage",
    ("GMT", "BST"): "Europe/London",
    ("WET", "WEST"): "Europe/Lisbon",
    ("CET", "CEST"): "Europe/Berlin",
    ("MEZ", "MESZ"): "Europe/Berlin",
    ("EET", "EEST"): "Europe/Athens",
    ("ACST", "ACDT"): "Australia/Adelaide",
    ("AEST", "AEDT"): "Australia/Sydney",
    ("NZST", "NZDT"): "Pacific/Auckland",
}
OFFSET = r"([+-]) ?(\d{1,2})(?::?([0-5]\d)|(\.\d+))?"
REFERENCE_DAYS = (datetime(2024, 1, 15), datetime(2024, 7, 15))


def fixed_zone(hours: float) -> str:
    minutes = round(abs(hours) * 60)
    sign = "-" if hours < 0 else "+"
    return f"UTC{sign}{minutes // 60:02d}:{minutes % 60:02d}" if minutes else "UTC"


def standard_zone(longitude: float) -> str:
    return fixed_zone(round(longitude / 15))


def offsets(zone: str) -> dict[str | None, float]:
    """The zone's hours ahead of UTC in January and July, by their abbreviations."""
    instants = [pd.Timestamp(day, tz=zone) for day in REFERENCE_DAYS]
    return {at.tzname(): (at.utcoffset() or timedelta()) / HOUR for at in instants}


def standard_offset(zone: str) -> float:
    return min(offsets(zone).values())


def parse_offset(text: str, zone: str | None = None) -> float | None:
    """Hours ahead of UTC, from `+05:30`, `GMT-5` or `EDT`. `zone` says whose `CST` is meant."""
    text = text.upper()
    name = r"UTC|GMT|[A-Z]{3,5}(?=[+-]\d\d:?\d\d)"  # as in CEST+0200
    if match := re.fullmatch(rf"(?:{name})? ?{OFFSET}(?: ?[\[(]?[A-Z][A-Z/_ ]+[\])]?)?", text):
        hours = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
        return None if hours > 14 else -hours if match[1] == "-" else hours
    return (offsets(zone) if zone else {}).get(text, ABBREVIATIONS.get(text))


def find_zone(text: str) -> str | None:
    """The zone that a column's name or a header's value states, as in `Date Time, GMT-05:00`."""
    for name in re.findall(r"[A-Z][a-z]+(?:/[\w+-]+)+", text):
        if name in _zone_names():
            return name
    abbreviations = set(re.findall("[A-Z]+", text.upper()))
    for pair, zone in SUMMER_TIME_ZONES.items():
        if abbreviations.issuperset(pair):
            return zone
    words = "|".join(word for word in ABBREVIATIONS if len(word) > 2)
    pattern = rf"(?<![A-Z])(?:(?:UTC|GMT) ?{OFFSET}|{words})(?![A-Z])"
    match = re.search(pattern, text.upper().replace("−", "-"))
    hours = parse_offset(match[0]) if match else None
    return None if hours is None else fixed_zone(hours)


@cache
def _zone_names() -> set[str]:
    return available_timezones()


def localize(wall: np.ndarray, zone: str, findings: Findings) -> np.ndarray:
    """UTC instants of wall-clock times. A repeated hour is told apart by the rows' order."""
    index = pd.DatetimeIndex(wall)
    local = index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    instants = local.tz_convert(None).to_numpy("datetime64[us]", copy=True)
    unclear = np.flatnonzero(np.isnat(instants) & ~np.isnat(wall))
    if len(unclear):
        times = index[unclear]
        known = index.dropna()
        first = ~times.duplicated(keep="first" if known[0] <= known[-1] else "last")
        repeated = times.tz_localize(zone, ambiguous=first, nonexistent="NaT")
        # The timestamp at the very start of a skipped hour is a true instant: the hour's end.
        edge = repeated.isna() & (times.minute == 0)
        instants[unclear] = np.where(
            edge, to_utc(times, zone).tz_convert(None), repeated.tz_convert(None)
        )
        skipped = np.isnat(instants[unclear]).sum()
        findings.count("rows in an hour that summer time skips dropped", skipped)
    return instants
