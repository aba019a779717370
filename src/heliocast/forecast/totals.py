"""Adds forecasts of intervals up to the energy of each local day.

At an issue time, today has up to four parts, of which only the first is certain:

    measured    what the meter has counted
    missed      gaps in the measurements, which are estimated
    late        hours that are over but have not arrived yet (`data.delay`), also estimated
    remaining   the forecast for the rest of the day
"""

from dataclasses import dataclass, fields
from math import ceil

import numpy as np

from heliocast.core.clock import DAY
from heliocast.data.plant.state import chance_unusual
from heliocast.features.issue_times import future_rows, in_horizon, issue_days
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline
from heliocast.forecast.capacity import Capacity
from heliocast.forecast.restrictions import restricted_ahead, restricted_past

# A day counts as measured if it lacks no more than this share of its clear-sky total. Many meters
# log nothing at dawn and dusk.
MAX_UNMEASURED = 0.02
NWP_SPREAD = 0.7  # the spread of a weather forecast's errors, as a share of the climate's spread
MAX_ESTIMATED_INDEX = 1.1  # the clear-sky index of a very bright day
ONE_HOUR = np.timedelta64(1, "h")
SITE_STRIDE = 2**32  # more than any day's number, so that a site and a day make one key


@dataclass(frozen=True)
class Totals:
    """A row for each issue time and local day. Amounts are per mille of the peak, times hours.

    Attributes:
        last_row: The day's last interval.
        whole: Whether every interval of the day lies within the horizon.
        outputs: The day's total, shape (rows, 1 + quantiles): the forecast, then its quantiles.
        measured, remaining: Those parts of the total's forecast.
        missed: That part, in the shape of `outputs`.
        missed_hours: Its hours of daylight.
        clear_sky: The clear-sky total of the late and the remaining part, which are "open".
        open_hours: Their hours of daylight.
        open_share: `clear_sky` as a share of the whole day's.
        curve_spread: How unsure curtailment has left `clear_sky`, as a share of it.
        highest: The most that the total can come to.
        observed: What it came to, or NaN if that is not known well enough to score.
    """

    issue_row: np.ndarray
    last_row: np.ndarray
    days_ahead: np.ndarray
    whole: np.ndarray
    outputs: np.ndarray
    measured: np.ndarray
    remaining: np.ndarray
    missed: np.ndarray
    missed_hours: np.ndarray
    clear_sky: np.ndarray
    open_hours: np.ndarray
    open_share: np.ndarray
    curve_spread: np.ndarray
    highest: np.ndarray
    observed: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Totals":
        return Totals(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def open_outputs(self) -> np.ndarray:
        """The late and the remaining part of `outputs`."""
        return self.outputs - self.missed - self.measured[:, None]

    @property
    def worth_scoring(self) -> np.ndarray:
        """A mask of the whole days, and of today while some of its daylight is still open."""
        return self.whole | ((self.days_ahead == 0) & (self.clear_sky > 0))


def days_reached(task: Task) -> int:
    """The local days that a horizon can touch, today included."""
    return ceil(task.leads * task.step / DAY) + 2


def add_up(
    timeline: Timeline, task: Task, issue_rows: np.ndarray, outputs: np.ndarray, climate: np.ndarray
) -> Totals:
    """For each issue time, the total of each day whose remaining daylight is all forecast.

    Quantiles are added up as they are, as if all hours erred together.

    Args:
        issue_rows: The timeline's rows at whose end the forecasts were issued.
        outputs: Shape (issue times, leads, 1 + quantiles), per mille of the peak.
        climate: Each site's mean clear-sky index and its quantiles, shape (sites, 1 + quantiles).
    """
    future = future_rows(task, issue_rows)
    asked_for = in_horizon(timeline, task, issue_rows, future)
    in_daylight = asked_for & ~timeline.dark[future]
    lead_hours = (timeline.end[future] - timeline.start[future]) / ONE_HOUR
    energy = np.where(in_daylight[..., None], outputs * lead_hours[..., None], 0)
    # A plant that has just grown may pass the ceiling that it had.
    most = np.maximum(timeline.ceiling[future], outputs.max(axis=2))[..., None]
    most_energy = restricted_ahead(most, timeline, task, issue_rows)[..., 0] * lead_hours
    sums = DaySums(timeline, task, _rows_near(timeline, task, issue_rows), climate)

    # Sites follow each other in the timeline, so this key rises with the rows.
    site_key = timeline.site.astype(np.int64) * SITE_STRIDE
    day_key = site_key + timeline.day
    today = site_key[issue_rows] + issue_days(timeline, task, issue_rows)

    parts = []
    for days_ahead in range(days_reached(task)):
        # The day's rows run from `first` up to `stop`. Those before `first_late` should have
        # arrived, and those before `first_forecast` are over.
        day = today + days_ahead
        first = day_key.searchsorted(day)
        stop = day_key.searchsorted(day, "right")
        first_late = (issue_rows + 1 - task.delay).clip(first, stop)
        first_forecast = (issue_rows + 1).clip(first, stop)

        in_day = asked_for & (day_key[future] == day[:, None])
        chosen = (in_day & in_daylight).sum(axis=1) == sums.daylight_rows(first_forecast, stop)
        if days_ahead > 0 or task.tomorrow:  # today has a total even when nothing is left of it
            chosen &= in_day.any(axis=1)
        first, first_late, first_forecast, stop, in_day = (
            each[chosen] for each in (first, first_late, first_forecast, stop, in_day)
        )

        measured = sums.measured(first, first_late)
        missed = sums.missed(first, first_late)
        late = sums.estimated(first_late, first_forecast)
        late = _in_state(late, timeline, task, issue_rows[chosen] - task.delay, issue_rows[chosen])
        remaining = energy[chosen].sum(axis=1, where=in_day[..., None])
        days_clear_sky = sums.clear_sky(first, stop)
        open_clear_sky = sums.clear_sky(first_late, stop)
        can_be_scored = sums.unobserved_clear_sky(first, stop) <= MAX_UNMEASURED * days_clear_sky
        highest = measured + sums.missed_ceiling(first, first_late)
        highest += np.maximum(sums.ceiling(first_late, first_forecast), late.max(axis=1))
        highest += most_energy[chosen].sum(axis=1, where=in_day)
        parts.append(
            Totals(
                issue_row=issue_rows[chosen],
                last_row=stop - 1,
                days_ahead=np.full(chosen.sum(), days_ahead),
                whole=in_day.sum(axis=1) == stop - first,
                outputs=measured[:, None] + missed + late + remaining,
                measured=measured,
                remaining=remaining[:, 0],
                missed=missed,
                missed_hours=sums.missed_hours(first, first_late),
                clear_sky=open_clear_sky,
                open_hours=sums.daylight_hours(first_late, stop),
                open_share=open_clear_sky / days_clear_sky.clip(1e-9),
                curve_spread=sums.unsure_clear_sky(first_late, stop) / open_clear_sky.clip(1e-9),
                highest=highest,
                observed=np.where(can_be_scored, sums.observed(first, stop), np.nan),
            )
        )
    columns = (np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Totals))
    totals = Totals(*columns)
    return totals[np.argsort(totals.issue_row, kind="stable")]


def estimates(timeline: Timeline, rows: np.ndarray, climate: np.ndarray) -> np.ndarray:
    """What these rows gave, judged without their measurements; shape (rows, 1 + quantiles).

    That is the last weather forecast for the row, or else the site's `climate`, as in `add_up`.
    """
    clear_sky = timeline.clear_sky[rows, None]
    typical = climate[timeline.site[rows]] * clear_sky
    nwp = timeline.latest_nwp[rows, None]
    around_nwp = nwp + NWP_SPREAD * (typical - typical[:, :1])
    around_nwp = around_nwp.clip(0, np.maximum(nwp, MAX_ESTIMATED_INDEX * clear_sky))
    return np.where(np.isnan(nwp), typical, around_nwp).clip(0, timeline.ceiling[rows, None])


def _in_state(
    usual: np.ndarray, timeline: Timeline, task: Task, known_rows: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Estimates for `rows` of the usual plant, turned into those of the plant as it last was.

    Args:
        usual: Shape (rows, 1 + quantiles).
        known_rows: For each of `rows`, the row that the plant's state is taken from.
    """
    if not timeline.is_power:
        return usual
    plant = timeline.plant[known_rows]
    state = plant["state"]
    growth = plant["newest_size"] / timeline.plant["curve_size"][rows]
    capacity = Capacity(chance_unusual(state), state["level"], state["spread"], growth)
    return capacity.apply(usual, task.quantiles)


class DaySums:
    """The `SpanSums` that totals are made of, over some consecutive `rows` of a timeline."""

    def __init__(
        self, timeline: Timeline, task: Task, rows: np.ndarray, climate: np.ndarray
    ) -> None:
        def sums(values: np.ndarray) -> SpanSums:
            return SpanSums(values, rows[0])

        daylight = ~timeline.dark[rows]
        hours = np.where(daylight, (timeline.end[rows] - timeline.start[rows]) / ONE_HOUR, 0)
        clear_sky = timeline.clear_sky[rows] * hours
        counted = timeline.counted[rows]
        missed_hours = np.where(np.isnan(counted), hours, 0)
        observed = timeline.observed[rows]
        usual = estimates(timeline, rows, climate)
        estimated = restricted_past(usual, timeline, task, rows)
        missed = restricted_past(_in_state(usual, timeline, task, rows, rows), timeline, task, rows)
        ceiling = restricted_past(timeline.ceiling[rows, None], timeline, task, rows)[:, 0]

        self.daylight_rows = sums(daylight)
        self.daylight_hours = sums(hours)
        self.clear_sky = sums(clear_sky)
        self.unsure_clear_sky = sums(clear_sky * timeline.plant["curve_spread"][rows])
        self.ceiling = sums(ceiling * hours)
        self.measured = sums(counted * hours)
        self.estimated = sums(estimated * hours[:, None])
        self.missed = sums(missed * missed_hours[:, None])
        self.missed_hours = sums(missed_hours)
        self.missed_ceiling = sums(ceiling * missed_hours)
        self.observed = sums(observed.clip(0) * hours)
        self.unobserved_clear_sky = sums(np.isnan(observed) * clear_sky)


class SpanSums:
    """Gives the sum of the rows from `first` up to `stop` for many spans at once, with NaN as zero.

    Args:
        values: Shape (rows, ...), for the rows from `first_row` on. Other rows count as zero.
    """

    def __init__(self, values: np.ndarray, first_row: int) -> None:
        self._running = np.insert(np.nancumsum(values, axis=0), 0, 0, axis=0)
        self._first_row = first_row

    def __call__(self, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return self._up_to(stop) - self._up_to(first)

    def _up_to(self, row: np.ndarray) -> np.ndarray:
        return self._running.take(row - self._first_row, axis=0, mode="clip")


def _rows_near(timeline: Timeline, task: Task, issue_rows: np.ndarray) -> np.ndarray:
    """The rows of all days that these forecasts touch, which spares the work on all others."""
    if not len(issue_rows):
        return np.arange(1)
    margin = task.steps_in(2 * DAY)
    stop = min(issue_rows.max() + task.leads + margin, len(timeline))
    return np.arange(max(issue_rows.min() - margin, 0), stop)
