"""Forecasts of intervals, added up to local days."""

from dataclasses import dataclass, fields, replace
from math import ceil

import numpy as np

from heliocast.core.clock import DAY
from heliocast.features.issue_times import future_rows, in_horizon, issue_days
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline

MAX_UNMEASURED = 0.02  # of a day's clear-sky total; many meters sleep through dawn and dusk
ONE_HOUR = np.timedelta64(1, "h")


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
    """The total of each day whose remaining daylight is all forecast.

    Args:
        outputs: Shape (issue times, leads, 1 + quantiles). Quantiles are added up as they are.
        fill: For each row, the value to take where it is over but not measured.
    """
    future, today = future_rows(task, issue_rows), issue_days(timeline, task, issue_rows)
    given = in_horizon(timeline, task, issue_rows, future)
    hours, lit = (timeline.end - timeline.start) / ONE_HOUR, ~timeline.dark
    energy = np.where((given & lit[future])[..., None], outputs * hours[future, None], 0)
    # Sites follow each other, so this rises with the rows.
    days = timeline.site.astype(np.int64) * 2**32 + timeline.day
    unmeasured = np.isnan(timeline.observed) & lit
    daylight, sun = SpanSums(lit), SpanSums(timeline.clear_sky * hours)
    observed, lost = (
        SpanSums(lit * timeline.observed.clip(0) * hours),
        SpanSums(unmeasured * sun.values),
    )
    known = np.where(np.isnan(timeline.measured), fill, timeline.measured)
    measured, filled = SpanSums(known * hours), SpanSums(lit * fill * hours)
    unknown, parts = SpanSums(np.isnan(known)), []
    for ahead in range(days_reached(task)):
        day = timeline.site[issue_rows].astype(np.int64) * 2**32 + today + ahead
        first, stop = days.searchsorted(day), days.searchsorted(day, "right")
        now = (issue_rows + 1).clip(first, stop)
        in_hand = (issue_rows + 1 - task.delay).clip(first, stop)
        leads = given & (days[future] == day[:, None])
        complete = (leads & lit[future]).sum(axis=1) == daylight(now, stop)
        chosen = complete & (leads.any(axis=1) | (ahead == 0) & (not task.tomorrow))
        so_far = measured(first, in_hand) + filled(in_hand, now)
        so_far = np.where(unknown(first, in_hand) > 0, np.nan, so_far)
        scorable = lost(first, stop) <= MAX_UNMEASURED * sun(first, stop)
        totals = Totals(
            issue_rows,
            stop - 1,
            np.full(len(issue_rows), ahead),
            leads.sum(axis=1) == stop - first,
            np.zeros((len(issue_rows), 0)),
            so_far,
            sun(now, stop),
            np.where(scorable, observed(first, stop), np.nan),
        )[chosen]
        to_come = energy[chosen].sum(axis=1, where=leads[chosen][..., None])
        parts.append(replace(totals, outputs=totals.so_far[:, None] + to_come))
    columns = (np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Totals))
    totals = Totals(*columns)
    return totals[np.argsort(totals.issue_row, kind="stable")]


class SpanSums:
    """The sum of any span of rows, with NaN as zero."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values
        self._running = np.r_[0, np.nancumsum(values)]

    def __call__(self, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return self._running[stop] - self._running[first]
