"""Timestamps: from the cells of time columns to wall-clock times, and from those to UTC.

`parse_timestamps` reads ISO 8601, dates and clock times as people write them, Unix time, a
spreadsheet's day numbers, and separate columns for the year, the month and so on. It gives each
row's wall-clock time, and its offset from UTC if it has one. `localize` turns wall-clock times
into UTC, and `find_zone` finds the time zone that a header states.
"""

import re
from collections.abc import Sequence, Sized
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cache
from typing import NamedTuple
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

SECONDS_PER_HOUR = 3600
SECONDS_PER_DAY = 86_400
MINUTES_PER_DAY = 1440
DEGREES_PER_HOUR = 15
MAX_UTC_OFFSET = 14  # hours
LAST_SHORT_YEAR = 68  # a year of two digits is 2068 at the latest, as in POSIX
SNIFFED_ROWS = 50  # this many rows are looked at to tell which kind of timestamps a column holds
MIN_PACKED_SHARE = 0.9  # unless this share look like 202401311300, numbers are Unix time or days
MAX_SPREADSHEET_DAY = 1e6  # a larger number is Unix time
UNIX_UNIT_LIMITS = (1e10, 1e13, 1e16)  # Unix time above each is in ms, µs and ns
MAX_SECONDS = 1e11  # over 3,000 years: more could overflow a datetime
# A column of numbers is read as minutes of the day, or as packed times such as 1230, if more than
# this share of them can be read in no simpler way.
MIN_TELLING_SHARE = 0.1
MAX_STRAY_SHARE = 0.01  # this share of a column of minutes of the day may be above 1440
EARLIEST = np.datetime64("1700", "us")
LATEST = np.datetime64("2250", "us")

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

TIME = "datetime64[us]"
NOT_A_TIME = np.datetime64("NaT", "us")
UNIX_EPOCH = np.datetime64("1970-01-01", "us")
SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "us")
MAX_OFFSETS = 4  # with more distinct offsets from UTC, times such as 01:00-02:00 must be ranges
PACKED_TIMESTAMP = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d([0-5]\d){0,2})?"


def fixed_zone(hours: float) -> str:
    """The name of the zone that is always `hours` ahead of UTC, such as `UTC-06:00`."""
    minutes = round(abs(hours) * 60)
    if minutes == 0:
        return "UTC"
    sign = "-" if hours < 0 else "+"
    return f"UTC{sign}{minutes // 60:02d}:{minutes % 60:02d}"


def standard_zone(longitude: float) -> str:
    """The zone, a whole number of hours from UTC, that is nearest to solar time."""
    return fixed_zone(round(longitude / DEGREES_PER_HOUR))


def offsets(zone: str) -> dict[str | None, float]:
    """The zone's hours ahead of UTC in January and July, by their abbreviations."""
    instants = [pd.Timestamp(day, tz=zone) for day in REFERENCE_DAYS]
    return {at.tzname(): (at.utcoffset() or timedelta()) / HOUR for at in instants}


def standard_offset(zone: str) -> float:
    """The zone's hours ahead of UTC in its winter."""
    return min(offsets(zone).values())


def parse_offset(text: str, zone: str | None = None) -> float | None:
    """Hours ahead of UTC, from `+05:30`, `GMT-5` or `EDT`. `zone` says whose `CST` is meant."""
    text = text.upper()
    name = r"UTC|GMT|[A-Z]{3,5}(?=[+-]\d\d:?\d\d)"  # as in CEST+0200
    if match := re.fullmatch(rf"(?:{name})? ?{OFFSET}(?: ?[\[(]?[A-Z][A-Z/_ ]+[\])]?)?", text):
        sign, whole_hours, minutes, fraction = match.groups()
        hours = int(whole_hours) + int(minutes or 0) / 60 + float(fraction or 0)
        if hours > MAX_UTC_OFFSET:
            return None
        return -hours if sign == "-" else hours
    if zone and text in offsets(zone):
        return offsets(zone)[text]
    return ABBREVIATIONS.get(text)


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


class AmbiguousDatesError(HeliocastError):
    """Dates could be day-first or month-first. Other files of the same folder may settle it."""


class DateFields(NamedTuple):
    """A date's three numbers as written, and their order if the text leaves no doubt of it."""

    numbers: list[str]
    order: str | None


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
        hour %= 12
        if match["half"].lower() == "p":
            hour += 12
    elapsed = SECONDS_PER_HOUR * hour + 60 * minute + second
    if minute >= 60 or second > 60 or elapsed > SECONDS_PER_DAY:
        return None
    return elapsed, match["zone"] or ""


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
    """Read dates, in the `order` that is given, or else in the one that makes most of them valid.

    Returns:
        A day for each text, NaT where it is no date; and the order (`dmy`, `mdy` or `ymd`), which
        is None if none was given and the dates needed none.
    """
    fields = [_date_fields(text) for text in texts]
    unclear = [text for text, each in zip(texts, fields, strict=True) if not each.order]
    if order or not unclear:
        return _days(fields, order or "ymd"), order
    readings = {candidate: _days(fields, candidate) for candidate in DATE_ORDERS}
    invalid = {candidate: np.isnat(days).sum() for candidate, days in readings.items()}
    fitting = [candidate for candidate in readings if invalid[candidate] == min(invalid.values())]
    if "ymd" in fitting and len(fitting) > 1:
        # 23/06/13 is nearly always valid both ways, but one way spreads days over years.
        spans = {candidate: _span(readings[candidate]) for candidate in fitting}
        is_year_first = spans.pop("ymd") < min(spans.values())
        fitting = ["ymd"] if is_year_first else list(spans)
    if len(fitting) == 1 or "." in unclear[0]:  # only day-first dates are written with dots
        return readings[fitting[0]], fitting[0]
    if np.array_equal(readings["dmy"], readings["mdy"], equal_nan=True):
        return readings["dmy"], None
    raise AmbiguousDatesError(
        f"Dates such as {quote(unclear[0])} are ambiguous: they could be day-first or month-first. "
        f"Give {keys.date_order}=dmy or {keys.date_order}=mdy."
    )


def _date_fields(text: str) -> DateFields:
    numbers = re.findall(r"\d+", text)
    is_year_first = not numbers or len(numbers[0]) == 4
    if name := re.search(MONTH, text, re.IGNORECASE):
        month = next(n for n, names in enumerate(MONTHS, 1) if re.match(names, name[0].lower()))
        return DateFields([numbers[0], str(month), numbers[1]], "ymd" if is_year_first else "dmy")
    if len(numbers) == 1:  # as in 20240131
        return DateFields([text[:4], text[4:6], text[6:]], "ymd")
    return DateFields(numbers, "ymd" if is_year_first else None)


def _days(fields: list[DateFields], order: str) -> np.ndarray:
    return np.array([_day(each.numbers, each.order or order) for each in fields], "datetime64[D]")


def _day(numbers: list[str], order: str) -> date | None:
    try:
        part = dict(zip(order, map(int, numbers), strict=True))
        year = part["y"]
        if year <= LAST_SHORT_YEAR:
            year += 2000
        elif year < 100:
            year += 1900
        return date(year, part["m"], part["d"])
    except ValueError:
        return None


def _span(days: np.ndarray) -> int:
    """The number of days from the earliest to the latest."""
    known = days[~np.isnat(days)].astype(int)
    return int(np.ptp(known)) if len(known) else 0


@dataclass(frozen=True)
class TimestampFormat:
    """How a file writes its timestamps, as far as the user, a saved model or the file has said.

    A live file of two rows cannot tell 01/02 from 02/01, so it is read in the training file's
    format.

    Attributes:
        timezone: The clock's zone, which says what an abbreviation such as `CST` means.
        date_order: `dmy`, `mdy` or `ymd`.
        packed_clock: Clock times are written as 1230, so 10 is 00:10.
        minute_clock: Clock times are minutes after midnight, so 750 is 12:30.
        ignore_offset: Clock times count as they stand, without their offsets from UTC.
        fallback_date_order: The order to use only if the file leaves its own open.
        keys: The names of the keys, for messages.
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
    """A table's timestamps as they are written.

    Attributes:
        wall: The wall-clock times, NaT where unreadable, shape (rows,).
        offset: Their hours ahead of UTC, NaN where a timestamp does not say, shape (rows,).
        time_format: The format that was given, with what was detected in these rows.
        has_clock: Whether they give a time of day, and not only a date.
    """

    wall: np.ndarray
    offset: np.ndarray
    time_format: TimestampFormat
    has_clock: bool = True

    def __getitem__(self, rows: np.ndarray) -> "Timestamps":
        return replace(self, wall=self.wall[rows], offset=self.offset[rows])


def seconds(count: np.ndarray) -> np.ndarray:
    """Numbers of seconds as durations, with NaT for those that are missing or absurd."""
    bounded = np.where(np.abs(count) < MAX_SECONDS, count, np.nan)
    return (bounded * 1e6).round().astype("timedelta64[us]")


def parse_timestamps(parts: dict[str, pd.Series], time_format: TimestampFormat) -> Timestamps:
    """Read the cells of one or more time columns.

    Args:
        parts: The columns by their roles. There is a `timestamp`, or a `year` with either a
            `month` and a `day` or a `day_of_year`. There may also be an `hour`, a `minute`, a
            `second` and the `half` of the day, AM or PM.
    """
    if "timestamp" in parts:
        timestamps = _parse_column(parts["timestamp"], time_format)
    else:
        days = _from_parts(parts)
        timestamps = Timestamps(days, _no_offset(days), time_format, has_clock=False)
    if "minute" in parts and "hour" not in parts:  # so they are minutes of the day
        parts = {"hour": parts["minute"]}
        in_minutes = replace(timestamps.time_format, minute_clock=True)
        timestamps = replace(timestamps, time_format=in_minutes)
    if "hour" in parts:
        timestamps = _add_clock(timestamps, parts)
    if time_format.ignore_offset:
        timestamps = replace(timestamps, offset=_no_offset(timestamps.wall))
    is_absurd = (timestamps.wall < EARLIEST) | (timestamps.wall > LATEST)
    if is_absurd.any():
        return replace(timestamps, wall=np.where(is_absurd, NOT_A_TIME, timestamps.wall))
    return timestamps


def _parse_column(cells: pd.Series, time_format: TimestampFormat) -> Timestamps:
    """One column of datetimes, of numbers or of text."""
    if isinstance(cells.dtype, pd.DatetimeTZDtype):
        if not time_format.ignore_offset:
            in_utc = cells.dt.tz_convert(None).to_numpy(TIME)
            return Timestamps(in_utc, np.zeros(len(cells)), time_format)
        cells = cells.dt.tz_localize(None)
    if pd.api.types.is_datetime64_dtype(cells):
        return Timestamps(cells.to_numpy(TIME), _no_offset(cells), time_format)
    texts = _stripped_texts(cells)
    first_filled = int((texts != "").to_numpy().argmax())
    first = texts.iloc[first_filled : first_filled + SNIFFED_ROWS]
    first = first[first != ""]
    mostly_numbers = first.str.fullmatch(r"\d+([.,]\d+)?([eE]\+?\d+)?").mean() > 0.5
    if mostly_numbers:
        texts = texts.str.removesuffix(".0")
        if texts.str.fullmatch(PACKED_TIMESTAMP).sum() < MIN_PACKED_SHARE * (texts != "").sum():
            return _from_serials(parse_numbers(texts)[0], time_format)
    return _from_iso(texts, first, time_format) or _from_text(texts, time_format)


def _from_serials(numbers: np.ndarray, time_format: TimestampFormat) -> Timestamps:
    """A spreadsheet's days, or Unix time in any unit from seconds to nanoseconds."""
    typical = np.nanmedian(numbers)
    if typical < MAX_SPREADSHEET_DAY:
        wall = SPREADSHEET_EPOCH + seconds((numbers * SECONDS_PER_DAY).round())
        has_clock = bool(np.nansum(numbers % 1))
        return Timestamps(wall, np.full(len(wall), np.nan), time_format, has_clock)
    per_second = 1000.0 ** np.searchsorted(UNIX_UNIT_LIMITS, typical)
    in_utc = UNIX_EPOCH + seconds(numbers / per_second)
    return Timestamps(in_utc, np.zeros(len(numbers)), time_format)


def _from_iso(
    texts: pd.Series, first: pd.Series, time_format: TimestampFormat
) -> Timestamps | None:
    """The quick way, for a column that is ISO 8601 throughout."""
    if first.empty:
        return None
    zoned = first.iloc[:1].str.contains(r":\d\d.*[Z+-]").all()
    if zoned and time_format.ignore_offset:
        return None
    with suppress(pa.ArrowInvalid):
        filled = texts.mask(empty) if (empty := texts == "").any() else texts
        parsed = pa.array(filled).cast(pa.timestamp("us", "UTC" if zoned else None))
        offset = np.broadcast_to(0.0 if zoned else np.nan, len(texts))
        wall = parsed.to_numpy(zero_copy_only=False)
        return Timestamps(
            wall, offset, time_format, has_clock=bool(first.str.len().max() > len("2024-01-31"))
        )
    return None


def _from_text(texts: pd.Series, time_format: TimestampFormat) -> Timestamps:
    """Timestamps in any written form. For speed, each distinct date and time is parsed once."""
    found = pc.extract_regex(pa.array(texts), TIMESTAMP)
    before, date, after = (
        pc.struct_field(found, name).to_pandas().fillna("") for name in ("before", "date", "after")
    )
    codes, dates = pd.factorize(date)
    days, order = parse_dates(list(dates), time_format.date_order, time_format.keys)
    clocks = before + " " + after
    elapsed, offset = _parse_clocks(clocks, time_format)
    wall = days.astype(TIME)[codes] + seconds(elapsed)
    timed = clocks.iloc[:SNIFFED_ROWS].str.contains(r"\d").any()
    return Timestamps(wall, offset, replace(time_format, date_order=order), bool(timed))


def _parse_clocks(texts: pd.Series, time_format: TimestampFormat) -> tuple[np.ndarray, np.ndarray]:
    """Each text's seconds after midnight, and its hours ahead of UTC or NaN."""
    codes, uniques = pd.factorize(texts)
    clocks = [parse_clock(text) or (np.nan, "") for text in uniques]
    hours = {
        zone: parse_offset(zone, time_format.timezone)
        for zone in {zone for _, zone in clocks}
        if zone
    }
    for zone, offset in hours.items():
        if offset is None and zone.isalpha() and zone.isupper():
            raise HeliocastError(
                f"The timestamps name the zone {quote(zone)}, which is unknown or ambiguous. "
                "Give the zone that uses this name, as in "
                f"{time_format.keys.timezone}=Asia/Kolkata."
            )
    if len(set(hours.values()) - {None}) > MAX_OFFSETS:
        raise HeliocastError(
            f"Times such as {quote(uniques[-1].strip())} seem to be ranges. Keep only the end of "
            f"each interval in the file, or its start with {time_format.keys.label}=start."
        )
    unknown_zones = {zone for zone in hours if hours[zone] is None}
    elapsed = np.array([np.nan if zone in unknown_zones else at for at, zone in clocks])
    hours_ahead = np.array([hours.get(zone) for _, zone in clocks], float)
    return elapsed[codes], hours_ahead[codes]


def _from_parts(parts: dict[str, pd.Series]) -> np.ndarray:
    """Midnights, from a `year` with a `month` and a `day`, or with a `day_of_year`."""
    year = parse_numbers(parts["year"])[0]
    year = year + np.select([year < LAST_SHORT_YEAR + 1, year < 100], [2000, 1900], 0)
    if "month" in parts and "day" in parts:
        month = parse_numbers(parts["month"])[0]
        day = parse_numbers(parts["day"])[0]
        months_spanned = 1
    else:
        month = np.ones(len(year))
        day = parse_numbers(parts["day_of_year"])[0]
        months_spanned = 12
    valid = (year < 3000) & (year > 0) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("datetime64[M]")
    wall = months.astype(TIME) + seconds((day - 1) * SECONDS_PER_DAY)
    valid &= wall < (months + months_spanned).astype(TIME)
    return np.where(valid, wall, NOT_A_TIME)


def _add_clock(timestamps: Timestamps, parts: dict[str, pd.Series]) -> Timestamps:
    """The days of `timestamps`, at the clock times in the `hour` column and those beside it."""
    time_format = timestamps.time_format
    offset = timestamps.offset
    texts = _stripped_texts(parts["hour"])
    if "half" in parts:
        texts = texts + " " + _stripped_texts(parts["half"])
    clock, unreadable, _ = parse_numbers(texts)
    is_text = unreadable.sum() > np.isfinite(clock).sum()
    if is_text or texts.iloc[:1].str.fullmatch(r"\d{6}").all():  # 12:30 or 123000
        elapsed, offset = _parse_clocks(texts.mask(texts == "", "?"), time_format)
    elif time_format.minute_clock or (not time_format.packed_clock and _are_minutes(clock)):
        time_format = replace(time_format, minute_clock=True)
        elapsed = np.where(clock <= MINUTES_PER_DAY, clock, np.nan) * 60
    elif time_format.packed_clock or _are_packed(clock, texts):
        time_format = replace(time_format, packed_clock=True)
        clock = np.where((clock % 100 < 60) & (clock <= 2400), clock, np.nan)
        elapsed = clock // 100 * SECONDS_PER_HOUR + clock % 100 * 60
    elif not (clock > 1).any() and np.nansum(clock % 1) > 0:  # fractions of a day
        elapsed = clock * SECONDS_PER_DAY
    else:
        elapsed = np.where(clock <= 24, clock, np.nan) * SECONDS_PER_HOUR
    if "minute" in parts:
        elapsed = elapsed + 60 * parse_numbers(parts["minute"])[0]
    if "second" in parts:
        elapsed = elapsed + parse_numbers(parts["second"])[0]
    days = timestamps.wall.astype("datetime64[D]").astype(TIME)
    return Timestamps(days + seconds(elapsed.round()), offset, time_format)


def _are_minutes(clock: np.ndarray) -> bool:
    """Whether these are minutes of the day: many, such as 70 or 1390, cannot be packed times."""
    within_a_day = (clock > MINUTES_PER_DAY).mean() < MAX_STRAY_SHARE
    return bool(within_a_day and (clock % 100 >= 60).mean() > MIN_TELLING_SHARE)


def _are_packed(clock: np.ndarray, texts: pd.Series) -> bool:
    """Whether these are hours and minutes without a colon, as 1230 or 0005."""
    return bool((clock > 24).mean() > MIN_TELLING_SHARE or texts.str.fullmatch(r"0\d{3}").any())


def _stripped_texts(cells: pd.Series) -> pd.Series:
    texts = cells.astype("str")
    texts = texts.fillna("") if texts.hasnans else texts
    padded = texts.str.startswith((" ", "\t")) | texts.str.endswith((" ", "\t"))
    return texts.str.strip() if padded.any() else texts  # copying millions of texts is slow


def _no_offset(cells: Sized) -> np.ndarray:
    return np.broadcast_to(np.nan, len(cells))
