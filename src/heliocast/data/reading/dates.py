"""Dates and clock times, as people and spreadsheets write them."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import quote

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


def parse_dates(texts: Sequence[str], order: str | None) -> tuple[np.ndarray, str | None]:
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
        "Give data.date_order=dmy or data.date_order=mdy."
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
