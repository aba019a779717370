"""The times at which forecasts are issued."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, MINUTE, to_utc, to_wall
from heliocast.core.sun import Site
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline


def daily_issue_times(
    site: Site, issue_at: int, start: pd.Timestamp, end: pd.Timestamp
) -> pd.DatetimeIndex:
    """That local clock time on every day, from a day before `start` to the day of `end`."""
    first, last = to_wall(pd.DatetimeIndex([start - DAY, end]), site.local_timezone).normalize()
    return to_utc(pd.date_range(first, last) + issue_at * MINUTE, site.local_timezone)


def issue_rows(
    timeline: Timeline, task: Task, sites: Sequence[Site], start: pd.Timestamp, end: pd.Timestamp
) -> np.ndarray:
    """The rows at whose end a forecast is issued, from `start` to just before `end`."""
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
