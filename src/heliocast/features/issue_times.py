"""The times at which forecasts are issued, and the intervals that each is for."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, MINUTE, Period, to_utc, to_wall
from heliocast.core.sun import Site
from heliocast.features.known_ahead import KnownAhead
from heliocast.features.task import MINUTES_PER_DAY, Task
from heliocast.features.timeline import Timeline

HALF_DAY_MINUTES = 720


def daily_issue_times(
    site: Site, issue_at: int, start: pd.Timestamp, end: pd.Timestamp
) -> pd.DatetimeIndex:
    """`issue_at`, in minutes after local midnight, on each day from before `start` to `end`'s."""
    first, last = to_wall(pd.DatetimeIndex([start - DAY, end]), site.local_timezone).normalize()
    return to_utc(pd.date_range(first, last) + issue_at * MINUTE, site.local_timezone)


def issue_rows(timeline: Timeline, task: Task, sites: Sequence[Site], period: Period) -> np.ndarray:
    """The rows at whose end a forecast is issued, from the period's start until its end."""
    start, end = period
    ends = timeline.end
    due = timeline.covered & (ends >= start.to_datetime64()) & (ends < end.to_datetime64())
    if task.issue_at is not None:
        for number, site in enumerate(sites):
            times = daily_issue_times(site, task.issue_at, start, end).tz_convert(None)
            here = timeline.site == number
            # The last interval that is complete by then.
            last = ends[here].searchsorted(times.to_numpy(), side="right") - 1
            due[here] &= np.isin(np.arange(here.sum()), last)
    return np.flatnonzero(due)


def one_in(every: int, timeline: Timeline, task: Task, issue_rows: np.ndarray) -> np.ndarray:
    """One in `every` of these issue times.

    They are counted from 1970, so that all sites, periods and runs keep the same ones.
    """
    if task.daily or task.issue_at is not None:
        numbers = issue_days(timeline, task, issue_rows)
    else:
        numbers = (timeline.end[issue_rows] - np.datetime64(0, "s")) // task.step.to_timedelta64()
    return issue_rows[numbers % every == 0]


def future_rows(task: Task, issue_rows: np.ndarray) -> np.ndarray:
    """The timeline's rows that each forecast is for, shape (issue times, leads)."""
    return issue_rows[:, None] + np.arange(1, task.leads + 1)


def issue_days(timeline: KnownAhead, task: Task, issue_rows: np.ndarray) -> np.ndarray:
    """The local day that is today for each forecast, in days since 1970."""
    clock = timeline.clock[issue_rows]
    if task.issue_at is None:
        # An interval that runs over midnight may count for tomorrow, though it begins today.
        next_middle_is_tomorrow = clock + task.step / MINUTE / 2 >= MINUTES_PER_DAY
        day = timeline.day[issue_rows + 1]
        return np.where(next_middle_is_tomorrow, day - 1, day)
    # A forecast for just after midnight starts from an interval of the day before.
    middle_is_before_midnight = clock < task.step / MINUTE / 2
    end_is_before_midnight = clock - task.issue_at > HALF_DAY_MINUTES
    day = timeline.day[issue_rows]
    return np.where(middle_is_before_midnight | end_is_before_midnight, day + 1, day)


def in_horizon(
    timeline: KnownAhead, task: Task, issue_rows: np.ndarray, future: np.ndarray
) -> np.ndarray:
    """A mask of the rows `future`, issue times by leads, that `hours` and `horizon` ask for."""
    asked = task.within_hours(timeline.clock[future])
    if task.tomorrow:
        asked &= timeline.day[future] == issue_days(timeline, task, issue_rows)[:, None] + 1
    return asked
