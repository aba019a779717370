"""Adds forecasts of intervals up to the energy of each local day.

Today's total is what has been measured so far, plus the forecast for the rest of the day.
"""

from dataclasses import dataclass, fields
from math import ceil

import numpy as np

from heliocast.core.clock import DAY
from heliocast.features.issue_times import future_rows, in_horizon, issue_days
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline

MAX_UNMEASURED = 0.02  # of a day's clear-sky total; many meters sleep through dawn and dusk
ONE_HOUR = np.timedelta64(1, "h")
SITE_STRIDE = 2**32  # more than any day's number, so that a site and a day make one key


@dataclass(frozen=True)
class Totals:
    """A row for each issue time and local day. Amounts are per mille of the peak, times hours.

    Attributes:
        last_row: The day's last interval.
        whole: Whether every interval of the day lies within the horizon.
        outputs: Shape (rows, 1 + quantiles). It includes `so_far`.
        so_far: The part of the day that was over at the issue time.
        clear_sky: The clear-sky total of the rest.
    """

    issue_row: np.ndarray
    last_row: np.ndarray
    days_ahead: np.ndarray
    whole: np.ndarray
    outputs: np.ndarray
    so_far: np.ndarray
    clear_sky: np.ndarray
    observed: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Totals":
        return Totals(*(getattr(self, field.name)[chosen] for field in fields(self)))


def days_reached(task: Task) -> int:
    """The local days that a horizon can touch, today included."""
    return ceil(task.leads * task.step / DAY) + 2


def add_up(
    timeline: Timeline, task: Task, issue_rows: np.ndarray, outputs: np.ndarray, fill: np.ndarray
) -> Totals:
    """For each issue time, the total of each day whose remaining daylight is all forecast.

    Args:
        issue_rows: The timeline's rows at whose end the forecasts were issued.
        outputs: Shape (issue times, leads, 1 + quantiles), per mille of the peak. Quantiles are
            added up as they are.
        fill: For each row of the timeline, the value to take if it is over but not measured.
    """
    future = future_rows(task, issue_rows)
    asked_for = in_horizon(timeline, task, issue_rows, future)
    hours = (timeline.end - timeline.start) / ONE_HOUR
    daylight = ~timeline.dark
    energy = np.where((asked_for & daylight[future])[..., None], outputs * hours[future, None], 0)

    clear_sky = timeline.clear_sky * hours
    measured = np.where(np.isnan(timeline.measured), fill, timeline.measured)
    count_daylight = SpanSums(daylight)
    count_unknown = SpanSums(np.isnan(measured))
    sum_clear_sky = SpanSums(clear_sky)
    sum_unobserved_clear_sky = SpanSums((np.isnan(timeline.observed) & daylight) * clear_sky)
    sum_observed = SpanSums(daylight * timeline.observed.clip(0) * hours)
    sum_measured = SpanSums(measured * hours)
    sum_fill = SpanSums(daylight * fill * hours)

    # Sites follow each other in the timeline, so this key rises with the rows.
    site_key = timeline.site.astype(np.int64) * SITE_STRIDE
    day_key = site_key + timeline.day
    today = site_key[issue_rows] + issue_days(timeline, task, issue_rows)

    parts = []
    for days_ahead in range(days_reached(task)):
        # The day's rows run from `first` to `stop`. They are measured before `first_delayed`,
        # and over before `first_forecast`.
        day = today + days_ahead
        first = day_key.searchsorted(day)
        stop = day_key.searchsorted(day, "right")
        first_delayed = (issue_rows + 1 - task.delay).clip(first, stop)
        first_forecast = (issue_rows + 1).clip(first, stop)

        in_day = asked_for & (day_key[future] == day[:, None])
        chosen = (in_day & daylight[future]).sum(axis=1) == count_daylight(first_forecast, stop)
        if days_ahead > 0 or task.tomorrow:  # today has a total even when nothing is left of it
            chosen &= in_day.any(axis=1)

        so_far = sum_measured(first, first_delayed) + sum_fill(first_delayed, first_forecast)
        so_far = np.where(count_unknown(first, first_delayed) > 0, np.nan, so_far)
        to_come = energy[chosen].sum(axis=1, where=in_day[chosen][..., None])
        unobserved = sum_unobserved_clear_sky(first, stop)
        can_be_scored = unobserved <= MAX_UNMEASURED * sum_clear_sky(first, stop)
        parts.append(
            Totals(
                issue_row=issue_rows[chosen],
                last_row=stop[chosen] - 1,
                days_ahead=np.full(chosen.sum(), days_ahead),
                whole=(in_day.sum(axis=1) == stop - first)[chosen],
                outputs=so_far[chosen, None] + to_come,
                so_far=so_far[chosen],
                clear_sky=sum_clear_sky(first_forecast, stop)[chosen],
                observed=np.where(can_be_scored, sum_observed(first, stop), np.nan)[chosen],
            )
        )
    columns = (np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Totals))
    totals = Totals(*columns)
    return totals[np.argsort(totals.issue_row, kind="stable")]


class SpanSums:
    """Gives the sum of `values[first:stop]` for many spans at once, with NaN as zero."""

    def __init__(self, values: np.ndarray) -> None:
        self._running = np.r_[0, np.nancumsum(values)]

    def __call__(self, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return self._running[stop] - self._running[first]
