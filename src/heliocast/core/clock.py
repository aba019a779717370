"""Parses the durations, times and zones that users give, and defines the `Grid` of intervals."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError

MINUTE = pd.Timedelta(minutes=1)
HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)
SECONDS = {"w": 604_800, "d": 86_400, "h": 3_600, "min": 60, "s": 1}
MAX_SECONDS = 200 * 365 * SECONDS["d"]


def parse_duration(value: Any, key: str, zero: bool = False) -> pd.Timedelta:
    """A duration such as `15min`, `3h` or `30d`: positive, unless `zero` allows `0min` or `0`.

    Here and below, `key` is the setting's name, for the message if `value` is wrong.
    """
    if zero and (value == pd.Timedelta(0) or re.fullmatch(r"0+\s*(s|min|h|d|w)?", str(value))):
        return pd.Timedelta(0)
    if isinstance(value, pd.Timedelta) and value > pd.Timedelta(0):
        return value
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*(s|min|h|d|w)", str(value).strip().lower())
    seconds = round(float(match[1]) * SECONDS[match[2]]) if match else 0
    if not 0 < seconds <= MAX_SECONDS:
        raise HeliocastError(
            f"{key}={value} is not a duration. Give a positive number with its unit "
            f"(s, min, h, d or w), such as {key}=15min, {key}=3h or {key}=30d."
        )
    return pd.Timedelta(seconds=seconds)


def format_duration(duration: pd.Timedelta) -> str:
    """The inverse of `parse_duration`, in the largest unit up to days that divides it."""
    seconds = round(duration.total_seconds())
    unit = next(unit for unit in ("d", "h", "min", "s") if seconds % SECONDS[unit] == 0)
    return f"{seconds // SECONDS[unit]}{unit}"


def parse_clock_time(value: Any, key: str) -> int:
    """Minutes after midnight, from `HH:MM`."""
    match = re.fullmatch(r"(\d{1,2}):([0-5]\d)", str(value).strip())
    minutes = int(match[1]) * 60 + int(match[2]) if match else None
    if minutes is None or minutes > DAY // MINUTE:
        raise HeliocastError(
            f"{key}={value} is not a clock time. Write it as '17:00', with the quotes in YAML."
        )
    return minutes


def parse_instant(value: Any, key: str, timezone: str) -> pd.Timestamp:
    """A UTC instant, from an ISO date or time that is local unless it carries an offset."""
    try:
        if not re.match(r"\d{4}-\d\d-\d\d", str(value)):
            raise ValueError(value)
        instant = pd.Timestamp(str(value))
    except ValueError:
        raise HeliocastError(
            f"{key}={value} is not a date. Write it as 2024-01-31, or as 2024-01-31T12:00Z."
        ) from None
    if instant.tzinfo is None:
        return to_utc(pd.DatetimeIndex([instant]), timezone)[0]
    return instant.tz_convert("UTC").as_unit("us")


def parse_at(at: Any, timezone: str) -> pd.Timestamp | None:
    """The value of the key `at`, which may also be `now`, or not be given."""
    if at is None:
        return None
    return pd.Timestamp.now("UTC") if at == "now" else parse_instant(at, "at", timezone)


def require_timezone(name: str, key: str) -> None:
    """Refuse a `name` that is neither an IANA zone nor a fixed offset."""
    try:
        ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        if not re.fullmatch(r"(UTC)?[+-](0\d|1[0-4]):[0-5]\d", name):
            raise HeliocastError(
                f"{key}={name} is not a time zone. Name one such as Europe/Berlin or UTC, "
                "or give a fixed offset such as UTC+09:30."
            ) from None


def to_utc(wall: pd.DatetimeIndex, timezone: str) -> pd.DatetimeIndex:
    """Wall-clock times in `timezone`, as UTC instants.

    When the clocks go back, a repeated time means its first occurrence. When they go forward, a
    skipped time moves to the end of the skipped hour.
    """
    first = np.ones(len(wall), dtype=bool)
    local = wall.tz_localize(timezone, ambiguous=first, nonexistent="shift_forward")
    return local.tz_convert("UTC").as_unit("us")


def to_wall(instants: pd.DatetimeIndex, timezone: str) -> pd.DatetimeIndex:
    """Instants as the wall clock shows them in `timezone`, without a zone."""
    return instants.tz_convert(timezone).tz_localize(None)


class Period(NamedTuple):
    """A span of time between two UTC instants."""

    start: pd.Timestamp
    end: pd.Timestamp

    def __str__(self) -> str:
        return f"{self.start:%Y-%m-%d %H:%M} to {self.end:%Y-%m-%d %H:%M} UTC"


@dataclass(frozen=True)
class Grid:
    """Regular UTC intervals with an edge at `anchor`. At a step of one day they are local days."""

    anchor: pd.Timestamp
    step: pd.Timedelta
    local_timezone: str

    def edges(self, first: int, last: int) -> pd.DatetimeIndex:
        """The edges `first` to `last`, inclusive, counted from the anchor."""
        offsets = pd.TimedeltaIndex(np.arange(first, last + 1) * self.step.to_timedelta64())
        if self.step < DAY:
            return (self.anchor + offsets).as_unit("us")
        return to_utc(self._local_date(self.anchor) + offsets, self.local_timezone)

    def floor(self, instant: pd.Timestamp) -> int:
        """The number of the last edge at or before `instant`."""
        if self.step < DAY:
            return int((instant - self.anchor) // self.step)
        return int((self._local_date(instant) - self._local_date(self.anchor)) // self.step)

    def _local_date(self, instant: pd.Timestamp) -> pd.Timestamp:
        return instant.tz_convert(self.local_timezone).tz_localize(None).normalize()
