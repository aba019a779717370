"""From time columns to wall-clock times and the offsets that they carry."""

from collections.abc import Sized
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import quote
from heliocast.data.reading.dates import TIMESTAMP, parse_clock, parse_dates
from heliocast.data.reading.numbers import parse_numbers
from heliocast.data.reading.zones import parse_offset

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
    days, order = parse_dates(list(dates), habits.date_order)
    clocks = before + " " + after
    elapsed, offset = _parse_clocks(clocks, habits.timezone)
    wall = days.astype(TIME)[codes] + seconds(elapsed)
    timed = clocks.iloc[:50].str.contains(r"\d").any()
    return Timestamps(wall, offset, replace(habits, date_order=order), bool(timed))


def _parse_clocks(texts: pd.Series, timezone: str | None) -> tuple[np.ndarray, np.ndarray]:
    codes, uniques = pd.factorize(texts)
    clocks = [parse_clock(text) or (np.nan, "") for text in uniques]
    hours = {zone: parse_offset(zone, timezone) for zone in {zone for _, zone in clocks} if zone}
    for zone, offset in hours.items():
        if offset is None and zone.isalpha() and zone.isupper():
            raise HeliocastError(
                f"The timestamps name the zone {quote(zone)}, which is unknown or ambiguous. "
                "Give the zone that uses this name, as in data.timezone=Asia/Kolkata."
            )
    if len(set(hours.values()) - {None}) > MAX_OFFSETS:
        raise HeliocastError(
            f"Times such as {quote(uniques[-1].strip())} seem to be ranges. Keep only the end of "
            "each interval in the file, or its start with data.label=start."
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
        elapsed, offset = _parse_clocks(texts.mask(texts == "", "?"), habits.timezone)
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
