"""From time columns to wall-clock times and the offsets that they carry.

Dates and clock times, as people and spreadsheets write them.

Time zones as files state them, and wall-clock timestamps as instants.
"""

import re
from collections.abc import Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cache
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from heliocast.core.clock import HOUR, to_utc
from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, quote
from heliocast.data.read_spec import MEASUREMENT_KEYS, KeyNames
from heliocast.data.tables.numbers import parse_numbers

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


DATE_ORDERS = ("dmy", "mdy", "ymd")
MONTHS = (
    "jan|ene|gen|jän",
    "feb|fev|fév",
    "mar|mär|mrz|mrt",
    "apr|abr|avr",
    "may|mai|mei|mag",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ago|aoû",
    "sep|set",
    "oct|okt|out|ott",
    "nov",
    "dec|dez|dic|déc",
)
MONTH = rf"(?:{'|'.join(MONTHS)})[a-zéû]*"
YEAR = r"(?:\d{4}|\d\d)"
# Kept to the syntax that Python's and Arrow's regular expressions share.
DATE = "|".join(
    [
        r"\d{4}[-/.年_] ?\d\d?[-/.月_] ?\d\d?日?",
        rf"\d\d?[-/.] ?\d\d?[-/.] ?{YEAR}",
        rf"\d{{4}}[-/ ]{MONTH}[-/ ]\d\d?",
        rf"\d\d?(?:st|nd|rd|th)?[-/. ]*{MONTH}[-/., ]*{YEAR}",
        rf"{MONTH}[-/. ]+\d\d?(?:st|nd|rd|th)?[-/, ]+{YEAR}",
        r"(?:19|20)\d\d[01]\d[0-3]\d",
    ]
)
TIMESTAMP = rf"(?i)^(?P<before>|.*?[ ,'])(?P<date>{DATE})(?P<after>.*)$"
WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b\.?|\bat\b|\buhr\b", re.IGNORECASE)
CLOCK = re.compile(
    r"(?:(?P<hour>\d\d?)(?:[:.h時-](?P<minute>\d\d?)分?(?:[:.-](?P<second>\d\d(?:[.,]\d+)?))?|h|時)?"
    r"|(?P<packed>\d{4}|\d{6}))"
    r" ?(?:(?P<half>[ap])(?:\.? ?m\.?|(?<=:\d\d[ap])$))?"
    r" ?(?P<zone>[a-z]{0,5} ?[+-][^,;]*|[a-z]{1,5})?",
    re.IGNORECASE,
)
MAX_TIMESTAMP_LENGTH = 80


class AmbiguousDatesError(HeliocastError):
    """Other files of the same folder may settle it."""


def parse_clock(text: str) -> tuple[float, str] | None:
    """Seconds after midnight and the zone's text, from `13:05`, `1:05 PM EST` or `1305Z`."""
    text = " ".join(WEEKDAY.sub("", text).split()).strip(" ,.'").lstrip("Tt_:-@ ")
    if text in ("", "Z"):
        return 0.0, text
    match = CLOCK.fullmatch(text)
    if not match:
        return None
    parts = re.findall("..", match["packed"] or "") or match.group("hour", "minute", "second")
    hour, minute, second = (float((part or "0").replace(",", ".")) for part in [*parts, ""][:3])
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"].lower() == "p")
    seconds = 3600 * hour + 60 * minute + second
    valid = minute < 60 and second <= 60 and seconds <= 86_400
    return (seconds, match["zone"] or "") if valid else None


def clock_part(text: str) -> str | None:
    """What a timestamp holds besides its date, or None if `text` is no timestamp."""
    match = re.match(TIMESTAMP, text) if len(text) <= MAX_TIMESTAMP_LENGTH else None
    if not match:
        return None
    rest = f"{match['before']} {match['after']}".strip()
    return rest if parse_clock(rest) else None


def parse_dates(
    texts: Sequence[str], order: str | None, keys: KeyNames = MEASUREMENT_KEYS
) -> tuple[np.ndarray, str | None]:
    """A day for each text (NaT where there is none), and the order of `01/02/2024` if needed."""
    fields = [_fields(text) for text in texts]
    if all(fixed for _, fixed in fields):
        return _days(fields, "ymd"), order
    if order:
        return _days(fields, order), order
    readings = {candidate: _days(fields, candidate) for candidate in DATE_ORDERS}
    invalid = {candidate: np.isnat(days).sum() for candidate, days in readings.items()}
    fitting = [candidate for candidate in readings if invalid[candidate] == min(invalid.values())]
    if "ymd" in fitting and len(fitting) > 1:
        # 23/06/13 is nearly always valid both ways, but one way spreads days over years.
        spans = {candidate: _span(readings[candidate]) for candidate in fitting}
        year_first = spans.pop("ymd") < min(spans.values())
        fitting = ["ymd"] if year_first else list(spans)
    example = next(text for text, (_, fixed) in zip(texts, fields, strict=True) if not fixed)
    if len(fitting) == 1 or "." in example:  # only day-first dates are written with dots
        return readings[fitting[0]], fitting[0]
    if np.array_equal(readings["dmy"], readings["mdy"], equal_nan=True):
        return readings["dmy"], None
    raise AmbiguousDatesError(
        f"Dates such as {quote(example)} are ambiguous: they could be day-first or month-first. "
        f"Give {keys.date_order}=dmy or {keys.date_order}=mdy."
    )


def _fields(text: str) -> tuple[list[str], str | None]:
    """The date's three numbers, and their order where the text leaves no doubt."""
    numbers = re.findall(r"\d+", text)
    if name := re.search(MONTH, text, re.IGNORECASE):
        month = next(n for n, names in enumerate(MONTHS, 1) if re.match(names, name[0].lower()))
        return [numbers[0], str(month), numbers[1]], "ymd" if len(numbers[0]) == 4 else "dmy"
    if len(numbers) == 1:
        return [text[:4], text[4:6], text[6:]], "ymd"
    return numbers, "ymd" if not numbers or len(numbers[0]) == 4 else None


def _days(fields: list[tuple[list[str], str | None]], order: str) -> np.ndarray:
    return np.array([_day(numbers, fixed or order) for numbers, fixed in fields], "datetime64[D]")


def _day(numbers: list[str], order: str) -> date | None:
    try:
        part = dict(zip(order, map(int, numbers), strict=True))
        century = 0 if part["y"] > 99 else 1900 if part["y"] > 68 else 2000
        return date(century + part["y"], part["m"], part["d"])
    except ValueError:
        return None


def _span(days: np.ndarray) -> int:
    known = days[~np.isnat(days)].astype(int)
    return int(np.ptp(known)) if len(known) else 0


TIME = "datetime64[us]"
NOT_A_TIME = np.datetime64("NaT", "us")
UNIX_EPOCH = np.datetime64("1970-01-01", "us")
SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
EARLIEST, LATEST = np.datetime64("1700", "us"), np.datetime64("2250", "us")
MAX_OFFSETS = 4  # beyond this, the -02:00 of 01:00-02:00 is no offset
PACKED_TIMESTAMP = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){0,2})?"


@dataclass(frozen=True)
class Habits:
    """What a few rows cannot show.

    `packed_clock` says that 10 is 00:10, as 1230 is 12:30, and `minute_clock` that 750 is 12:30.
    `ignore_offset` says that the clock times count as they stand, without their offsets.
    """

    timezone: str | None = None
    date_order: str | None = None
    packed_clock: bool = False
    minute_clock: bool = False
    ignore_offset: bool = False
    fallback_date_order: str | None = None
    keys: KeyNames = MEASUREMENT_KEYS


@dataclass(frozen=True)
class Timestamps:
    """`wall` is NaT where unreadable. `offset` is in hours, and NaN where a timestamp has none."""

    wall: np.ndarray
    offset: np.ndarray
    habits: Habits
    has_clock: bool = True

    def __getitem__(self, rows: np.ndarray) -> "Timestamps":
        return replace(self, wall=self.wall[rows], offset=self.offset[rows])


def seconds(count: np.ndarray) -> np.ndarray:
    bounded = np.where(np.abs(count) < 1e11, count, np.nan)
    return (bounded * 1e6).round().astype("timedelta64[us]")


def parse_timestamps(parts: dict[str, pd.Series], habits: Habits) -> Timestamps:
    """`parts` has a `timestamp`, or a `year` and the rest of a date.

    It may also have an `hour`, a `minute`, a `second` and the `half` of the day, AM or PM.
    """
    if "timestamp" in parts:
        timestamps = _parse_column(parts["timestamp"], habits)
    else:
        timestamps = Timestamps(
            _from_parts(parts), _no_offset(parts["year"]), habits, has_clock=False
        )
    if "minute" in parts and "hour" not in parts:
        parts = {"hour": parts["minute"]}
        timestamps = replace(timestamps, habits=replace(timestamps.habits, minute_clock=True))
    if "hour" in parts:
        timestamps = _add_clock(timestamps, parts)
    if habits.ignore_offset:
        timestamps = replace(timestamps, offset=_no_offset(timestamps.wall))
    if (absurd := (timestamps.wall < EARLIEST) | (timestamps.wall > LATEST)).any():
        return replace(timestamps, wall=np.where(absurd, NOT_A_TIME, timestamps.wall))
    return timestamps


def _parse_column(cells: pd.Series, habits: Habits) -> Timestamps:
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        if habits.ignore_offset:
            return Timestamps(cells.dt.tz_localize(None).to_numpy(TIME), _no_offset(cells), habits)
        return Timestamps(cells.dt.tz_convert(None).to_numpy(TIME), np.zeros(len(cells)), habits)
    if pd.api.types.is_datetime64_dtype(cells):
        return Timestamps(cells.to_numpy(TIME), _no_offset(cells), habits)
    texts = _texts(cells)
    first = texts.iloc[int((texts != "").to_numpy().argmax()) :].iloc[:50]
    first = first[first != ""]
    if first.str.fullmatch(r"\d+([.,]\d+)?([eE]\+?\d+)?").mean() > 0.5:
        texts = texts.str.removesuffix(".0")
        if texts.str.fullmatch(PACKED_TIMESTAMP).sum() < 0.9 * (texts != "").sum():
            return _from_serials(parse_numbers(texts)[0], habits)
    return _from_iso(texts, first, habits) or _from_text(texts, habits)


def _from_serials(numbers: np.ndarray, habits: Habits) -> Timestamps:
    """A spreadsheet's days, or Unix time in any unit from seconds to nanoseconds."""
    typical = np.nanmedian(numbers)
    if typical < 1e6:
        wall = SPREADSHEET_EPOCH + seconds((numbers * 86_400).round())
        return Timestamps(wall, np.full(len(wall), np.nan), habits, bool(np.nansum(numbers % 1)))
    per_second = 1000.0 ** np.searchsorted([1e10, 1e13, 1e16], typical)
    return Timestamps(UNIX_EPOCH + seconds(numbers / per_second), np.zeros(len(numbers)), habits)


def _from_iso(texts: pd.Series, first: pd.Series, habits: Habits) -> Timestamps | None:
    """The quick way, for a column that is ISO 8601 throughout."""
    if first.empty:
        return None
    zoned = first.iloc[:1].str.contains(r":\d\d.*[Z+-]").all()
    if zoned and habits.ignore_offset:
        return None
    with suppress(pa.ArrowInvalid):
        filled = texts.mask(empty) if (empty := texts == "").any() else texts
        parsed = pa.array(filled).cast(pa.timestamp("us", "UTC" if zoned else None))
        offset = np.broadcast_to(0.0 if zoned else np.nan, len(texts))
        wall = parsed.to_numpy(zero_copy_only=False)
        return Timestamps(wall, offset, habits, has_clock=bool(first.str.len().max() > 10))
    return None


def _from_text(texts: pd.Series, habits: Habits) -> Timestamps:
    """Dates and clock times are few beside the rows, so each distinct one is parsed once."""
    found = pc.extract_regex(pa.array(texts), TIMESTAMP)
    before, date, after = (
        pc.struct_field(found, name).to_pandas().fillna("") for name in ("before", "date", "after")
    )
    codes, dates = pd.factorize(date)
    days, order = parse_dates(list(dates), habits.date_order, habits.keys)
    clocks = before + " " + after
    elapsed, offset = _parse_clocks(clocks, habits)
    wall = days.astype(TIME)[codes] + seconds(elapsed)
    timed = clocks.iloc[:50].str.contains(r"\d").any()
    return Timestamps(wall, offset, replace(habits, date_order=order), bool(timed))


def _parse_clocks(texts: pd.Series, habits: Habits) -> tuple[np.ndarray, np.ndarray]:
    codes, uniques = pd.factorize(texts)
    clocks = [parse_clock(text) or (np.nan, "") for text in uniques]
    hours = {
        zone: parse_offset(zone, habits.timezone) for zone in {zone for _, zone in clocks} if zone
    }
    for zone, offset in hours.items():
        if offset is None and zone.isalpha() and zone.isupper():
            raise HeliocastError(
                f"The timestamps name the zone {quote(zone)}, which is unknown or ambiguous. "
                f"Give the zone that uses this name, as in {habits.keys.timezone}=Asia/Kolkata."
            )
    if len(set(hours.values()) - {None}) > MAX_OFFSETS:
        raise HeliocastError(
            f"Times such as {quote(uniques[-1].strip())} seem to be ranges. Keep only the end of "
            f"each interval in the file, or its start with {habits.keys.label}=start."
        )
    elapsed = np.array([np.nan if hours.get(zone, 0) is None else at for at, zone in clocks])
    return elapsed[codes], np.array([hours.get(zone) for _, zone in clocks], float)[codes]


def _from_parts(parts: dict[str, pd.Series]) -> np.ndarray:
    year = parse_numbers(parts["year"])[0]
    year = year + np.select([year < 69, year < 100], [2000, 1900], 0)
    by_month = "month" in parts and "day" in parts
    month = parse_numbers(parts["month"])[0] if by_month else np.ones(len(year))
    day = parse_numbers(parts["day" if by_month else "day_of_year"])[0]
    valid = (year < 3000) & (year > 0) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("datetime64[M]")
    wall = months.astype(TIME) + seconds((day - 1) * 86_400)
    valid &= wall < (months + (1 if by_month else 12)).astype(TIME)
    return np.where(valid, wall, NOT_A_TIME)


def _add_clock(timestamps: Timestamps, parts: dict[str, pd.Series]) -> Timestamps:
    habits, offset, texts = timestamps.habits, timestamps.offset, _texts(parts["hour"])
    if "half" in parts:
        texts = texts + " " + _texts(parts["half"])
    hours, unreadable, _ = parse_numbers(texts)
    if unreadable.sum() > np.isfinite(hours).sum() or texts.iloc[:1].str.fullmatch(r"\d{6}").all():
        elapsed, offset = _parse_clocks(texts.mask(texts == "", "?"), habits)
    elif habits.minute_clock or (not habits.packed_clock and _are_minutes(hours)):
        habits = replace(habits, minute_clock=True)
        elapsed = np.where(hours <= 1440, hours, np.nan) * 60
    elif habits.packed_clock or (hours > 24).mean() > 0.1 or texts.str.fullmatch(r"0\d{3}").any():
        habits = replace(habits, packed_clock=True)
        hours = np.where((hours % 100 < 60) & (hours <= 2400), hours, np.nan)
        elapsed = hours // 100 * 3600 + hours % 100 * 60
    else:
        fraction_of_day = not (hours > 1).any() and np.nansum(hours % 1) > 0
        elapsed = np.where(hours <= 24, hours, np.nan) * (86_400 if fraction_of_day else 3600)
    for part, length in (("minute", 60), ("second", 1)):
        if part in parts:
            elapsed = elapsed + length * parse_numbers(parts[part])[0]
    days = timestamps.wall.astype("datetime64[D]").astype(TIME)
    return Timestamps(days + seconds(elapsed.round()), offset, habits)


def _are_minutes(clock: np.ndarray) -> bool:
    """Minutes of the day, for many such as 70 or 1390 cannot be hours and minutes."""
    return bool((clock > 1440).mean() < 0.01 and (clock % 100 >= 60).mean() > 0.1)


def _texts(cells: pd.Series) -> pd.Series:
    texts = cells.astype("str")
    texts = texts.fillna("") if texts.hasnans else texts
    padded = texts.str.startswith((" ", "\t")) | texts.str.endswith((" ", "\t"))
    return texts.str.strip() if padded.any() else texts  # a copy of millions of texts is dear


def _no_offset(cells: Sized) -> np.ndarray:
    return np.broadcast_to(np.nan, len(cells))
