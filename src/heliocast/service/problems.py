"""What is wrong at a site, in its owner's words, and since when.

A forecast's warnings list all that was imperfect about its inputs. Most of that needs nobody's
attention, such as one late row or a gap last spring. `assess` picks out what matters now, and a
`ProblemLog` follows each problem from when it begins until it clears.
"""

import threading
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.forecast.result import Forecast
from heliocast.forecast.warnings import PLANT_KINDS

MAX_CLEARED = 20
CLEARED_MEMORY = 7 * DAY
MAX_UNMEASURED = HOUR  # a logger that lacks no more bright daylight than this is only late
# Daylight is bright above this share of the highest clear-sky value. Many inverters log nothing in
# weaker light.
BRIGHT_SHARE = 0.1
WEATHER_MATTERS_FOR = 2 * DAY  # a missing weather forecast is a problem only this far ahead
MAX_SHARE_WITHOUT_WEATHER = 0.2  # this share of that time's clear-sky energy may lack one
MAX_WEATHER_AGE = 2 * DAY
MAX_USUAL_CHANGE = 0.2  # of a plant's usual output

# Kinds of warning that are never a problem by themselves. They tell of the past, or follow from
# something that is judged on its own.
NOTES = ("data", "nwp", "short_history", "coarse_data", "fallback", "gap", "season", "new_site")
# The sentence for each kind of fault in a sensor.
FAULTS = {
    "outage": "The {sensor} has read next to nothing since {since}. Check the inverter, or for "
    "snow on the panels.",
    "dead": "The {sensor} has shown no sign of the sun since {since}. Check whether it is "
    "covered or disconnected.",
    "stuck": "The {sensor} has shown one unchanging value since {since}. Check it and its logger.",
    "interpolated": "Since {since}, the readings lie on a straight line, as if a gap had been "
    "filled in. Check the logger.",
    "scale": "Since {since}, the readings are far from their usual level. Check whether their "
    "unit or the plant has changed.",
    "clock": "Since {since}, the readings are out of step with the sun. Check the logger's clock "
    "and time zone.",
    "noisy": "Since {since}, the {sensor} is not at rest at night. Check its wiring.",
    "tilt": "Since {since}, the {sensor} reads more than a clear sky gives. Check that it is "
    "level.",
}
# These are over as soon as a good reading comes. The others show only over whole days.
ENDED_BY_A_READING = ("outage", "dead", "stuck", "interpolated")


@dataclass(frozen=True)
class Problem:
    """Something that an owner should look at.

    Attributes:
        kind: A short word that programs can rely on. A site has one problem of a kind at a time.
        message: What has happened and what to check, with times on the site's clock.
        since: When it began, or else when the service first saw it. In UTC.
        detail: The technical cause, if that adds anything. It may hold paths.
        cleared: When the service saw that it was over. None while it lasts.
    """

    kind: str
    message: str
    since: pd.Timestamp
    detail: str = ""
    cleared: pd.Timestamp | None = None

    def __str__(self) -> str:
        return f"{self.message} {self.detail}".strip()


@dataclass(frozen=True)
class SiteStatus:
    """The one state of a site, which every route and page shows.

    Attributes:
        state: `stale` without a fresh forecast, `warning` with any other problem, and else `ok`.
        problems: Those that last, the gravest first.
        cleared: Those that have cleared in the last week, the latest first.
        notes: The latest forecast's other warnings, which need no action.
    """

    state: Literal["ok", "warning", "stale"]
    problems: tuple[Problem, ...] = ()
    cleared: tuple[Problem, ...] = ()
    notes: tuple[str, ...] = ()


class ProblemLog:
    """Remembers when each problem began and cleared, until the service stops. Threads share it."""

    def __init__(self) -> None:
        self._lasting: dict[str, Problem] = {}
        self._cleared: deque[Problem] = deque(maxlen=MAX_CLEARED)
        self._lock = threading.Lock()

    def update(self, found: Iterable[Problem], now: pd.Timestamp) -> tuple[Problem, ...]:
        """Record the present problems, and return them with their start times. Others clear."""
        with self._lock:
            lasting: dict[str, Problem] = {}
            for problem in found:
                known = self._lasting.get(problem.kind, problem)
                since = min(known.since, problem.since, now)
                lasting.setdefault(problem.kind, replace(problem, since=since))
            for kind, problem in self._lasting.items():
                if kind not in lasting:
                    self._cleared.appendleft(replace(problem, cleared=now))
            self._lasting = lasting
            return tuple(lasting.values())

    def cleared(self, now: pd.Timestamp) -> tuple[Problem, ...]:
        """The problems that have cleared in the last week, the latest first."""
        with self._lock:
            return tuple(
                problem
                for problem in self._cleared
                if problem.cleared and now - CLEARED_MEMORY <= problem.cleared <= now
            )


class Assessment(NamedTuple):
    """A forecast's warnings, divided into the problems that matter now and mere notes."""

    problems: tuple[Problem, ...] = ()
    notes: tuple[str, ...] = ()


def assess(forecast: Forecast) -> Assessment:
    """Judge the warnings of a forecast that has just been issued.

    A warning of a kind that is not known here is a problem, in its own words.
    """
    problems = []
    notes = []
    for kind, message in forecast.warnings:
        problem = None
        if kind in FAULTS and any(fault.kind == kind for fault in forecast.faults):
            problem = _lasting_fault(forecast, kind)
        elif kind == "stale":
            problem = _no_readings(forecast)
        elif kind == "no_nwp":
            problem = _no_weather(forecast)
        elif kind == "old_issue":  # the schedule knows better whether a forecast is overdue
            continue
        elif kind not in NOTES:
            problem = Problem(kind, message, forecast.issue_time)
        if problem:
            problems.append(problem)
        else:
            notes.append(message)
    if any(problem.kind in FAULTS for problem in problems):  # which explains the missing readings
        problems = [problem for problem in problems if problem.kind != "stale"]
    if old_weather := _old_weather(forecast):
        problems.append(old_weather)
    return Assessment(tuple(problems), tuple(notes))


def local_time(instant: pd.Timestamp, timezone: str) -> str:
    """Such as `Tue 03 Jun, 10:45`."""
    return f"{instant.tz_convert(timezone):%a %d %b, %H:%M}"


def last_measured(forecast: Forecast) -> pd.Timestamp | None:
    """The end of the last good measurement that the forecast rests on, if there is one."""
    return _time_of_newest(forecast, "data_age_minutes")


def newest_run(forecast: Forecast) -> pd.Timestamp | None:
    """The issue time of the newest weather forecast that it rests on, if there is one."""
    return _time_of_newest(forecast, "nwp_age_minutes")


def _time_of_newest(forecast: Forecast, age_column: str) -> pd.Timestamp | None:
    ages = forecast.table.get(age_column, pd.Series(dtype=float)).dropna()
    return forecast.issue_time - ages.min() * MINUTE if len(ages) else None


def _bright_rows(forecast: Forecast) -> pd.DataFrame:
    """Of the intervals around the issue time, those in full daylight."""
    recent = forecast.recent
    return recent[recent["clear_sky"] > BRIGHT_SHARE * recent["clear_sky"].max()]


def _lasting_fault(forecast: Forecast, kind: str) -> Problem | None:
    """The sensor's latest fault of this kind, unless it is over."""
    faults = [fault for fault in forecast.faults if fault.kind == kind]
    fault = max(faults, key=lambda each: each.last)
    bright = _bright_rows(forecast)
    has_reading_since = bright.loc[bright["end"] > fault.last, "measured"].notna().any()
    if has_reading_since and kind in ENDED_BY_A_READING:
        return None
    sensor = "meter" if forecast.target.is_power else "sensor"
    message = FAULTS[kind].format(sensor=sensor, since=local_time(fault.first, forecast.timezone))
    if kind in PLANT_KINDS and _expects_unusual_output(forecast):
        message += " The forecast allows for this."
    return Problem(kind, message, fault.first)


def _expects_unusual_output(forecast: Forecast) -> bool:
    """Whether the forecast starts from a plant that gives much less or more than usual."""
    if "capacity" not in forecast.table or forecast.table.empty:
        return False
    return abs(forecast.table["capacity"].iloc[0] - 1) > MAX_USUAL_CHANGE


def _no_readings(forecast: Forecast) -> Problem | None:
    """The problem of a logger that has stopped. None if it is only a little late."""
    if forecast.table.empty:
        return None
    last = last_measured(forecast)
    if last is None:
        message = "There are no recent readings, so this forecast is less sure. Check the logger."
        if forecast.setup.station.source.power and not forecast.target.is_power:
            message = (
                "The meter has given no readings yet, so this rests on the weather forecast "
                "alone. Check the logger."
            )
            if "power_kw" not in forecast.table:
                message += " For now, the figures are of sunlight, and not of your plant."
        return Problem("stale", message, forecast.issue_time)
    task = forecast.setup.task
    due_by = forecast.issue_time - task.delay * task.step
    ends = _bright_rows(forecast)["end"]
    unmeasured = int(ends.between(last, due_by, inclusive="right").sum()) * task.step
    if unmeasured <= max(MAX_UNMEASURED, task.step) and due_by - last <= DAY:
        return None
    since = local_time(last, forecast.timezone)
    message = f"No readings have come since {since}, so this forecast is less sure."
    return Problem("stale", f"{message} Check the logger.", last)


def _no_weather(forecast: Forecast) -> Problem | None:
    """A problem if a good part of the next two days has no weather forecast."""
    near = forecast.table[forecast.table["end"] <= forecast.issue_time + WEATHER_MATTERS_FOR]
    without_weather = near.loc[near["nwp"].isna(), "clear_sky"].sum()
    if without_weather <= MAX_SHARE_WITHOUT_WEATHER * near["clear_sky"].sum():
        return None
    message = (
        "The weather forecast is missing for some or all of the time ahead, so this forecast is "
        "less sure. Check that weather forecasts arrive where data.nwp says."
    )
    return Problem("no_nwp", message, forecast.issue_time)


def _old_weather(forecast: Forecast) -> Problem | None:
    """A problem if the newest weather forecast is old.

    One that reaches a week ahead still covers the next days long after the downloads have stopped.
    """
    issued = newest_run(forecast)
    if issued is None or forecast.issue_time - issued <= MAX_WEATHER_AGE:
        return None
    message = (
        f"The newest weather forecast is from {local_time(issued, forecast.timezone)}, so this "
        "forecast is less sure. Check that weather forecasts still arrive."
    )
    return Problem("old_nwp", message, issued)
